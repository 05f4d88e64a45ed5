package provider

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-datastore"
)

// Config sets up a Provider. Start from DefaultConfig.
type Config struct {
	// Datastore holds keys, queue and progress. The provider owns all of it, so
	// give it a namespace.
	Datastore    datastore.Batching
	Destinations []Destination
	// Identity says whom the records name, and in which network. When it changes,
	// all keys are announced again. It is stored only as a hash, and may be empty.
	Identity string
	// Strategy names what Sources covers for destinations that have no strategy of
	// their own. When a destination's name for it changes, the keys of earlier runs
	// wait for a walk, which sends or withdraws the difference.
	Strategy string

	// Interval is the time between announcements of a key. With 0, keys are
	// announced when they are added and never again.
	Interval time.Duration
	// Resume keeps the queue and progress of the previous run. Without it, all
	// that the strategy yields is announced afresh.
	Resume bool
	// OfflineDelay is how long a destination counts as disconnected before it
	// counts as offline. Keys wait in either state.
	OfflineDelay time.Duration
	// WalkBatchSize is the number of keys of a walk that are stored at a time.
	// For a large index, up to four batches are held and looked up together.
	WalkBatchSize int
	Workers       Workers

	// Now reads the wall clock. Nil means time.Now.
	Now func() time.Time
}

// Workers bounds the regions that one destination works on at a time.
type Workers struct {
	// Max is the total; 0 means no limit.
	Max int
	// Periodic and Burst are kept free for reprovides, and for new
	// keys. The two share the rest evenly while both have work.
	Periodic, Burst int
}

// DefaultConfig returns Kubo's defaults, without datastore or destinations.
func DefaultConfig() Config {
	return Config{
		Interval:      22 * time.Hour,
		Resume:        true,
		OfflineDelay:  2 * time.Hour,
		WalkBatchSize: 1 << 14,
		Workers:       Workers{Max: 16, Periodic: 2, Burst: 1},
	}
}

// maxStrategies is the size of a StrategySet.
const maxStrategies = 64

func (c Config) strategies() []string {
	names := []string{c.Strategy}
	for _, d := range c.Destinations {
		if d.Strategy != "" && !slices.Contains(names, d.Strategy) {
			names = append(names, d.Strategy)
		}
	}
	return names
}

func (c Config) validate() error {
	switch {
	case c.Datastore == nil:
		return errors.New("no datastore")
	case c.Interval < 0 || c.OfflineDelay < 0:
		return errors.New("the interval and the offline delay cannot be negative")
	case len(c.strategies()) > maxStrategies:
		return fmt.Errorf("there can be at most %d strategies", maxStrategies)
	case c.WalkBatchSize < 1:
		return errors.New("the walk batch size must be at least 1")
	}
	ids, names := map[string]bool{}, map[string]bool{}
	for _, d := range c.Destinations {
		switch {
		case d.Name == "" || d.ID == "":
			return errors.New("a destination needs a name and an ID")
		case (d.Target == nil) == (d.Mirror == nil):
			return fmt.Errorf("destination %q needs either a target or a mirror", d.Name)
		case ids[d.ID] || names[d.Name]:
			return fmt.Errorf("destination %q has the name or ID of another", d.Name)
		}
		ids[d.ID], names[d.Name] = true, true
	}
	return c.Workers.Validate(c.Interval > 0)
}

// Validate refuses limits under which new keys, or reprovides if there are to
// be any, would never get a worker.
func (w Workers) Validate(reprovides bool) error {
	switch {
	case w.Max < 0 || w.Periodic < 0 || w.Burst < 0:
		return errors.New("worker counts cannot be negative")
	case w.Max == 0:
		return nil
	case w.Periodic+w.Burst > w.Max:
		return fmt.Errorf("%d periodic and %d burst workers are dedicated, but the maximum is %d", w.Periodic, w.Burst, w.Max)
	case w.Periodic == w.Max:
		return fmt.Errorf("all %d workers are dedicated to reprovides, so new keys would never be sent", w.Max)
	case w.Burst == w.Max && reprovides:
		return fmt.Errorf("all %d workers are dedicated to bursts, so keys would never be reprovided", w.Max)
	}
	return nil
}
