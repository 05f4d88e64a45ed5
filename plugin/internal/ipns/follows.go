package ipns

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

// EndingWithin is how close to its end a followed record is warned of. A name
// whose owner is online has about 44 hours left at the least.
const EndingWithin = 12 * time.Hour

// followPrefix holds the newest record of each followed name, under that name.
var followPrefix = datastore.NewKey("/herald/ipns/follow")

// State says whether a followed name is kept alive.
type State string

// The states of a followed name. Only the first two are republished.
const (
	StateLive    State = "live"
	StateEnding  State = "ending"
	StateExpired State = "expired"
	StateDenied  State = "denied"
	StateDamaged State = "damaged"
)

// Followed is a followed name and its stored record.
type Followed struct {
	Name     string
	State    State
	Value    string `json:",omitempty"`
	Sequence uint64
	// Ends is the end of validity that the owner signed.
	Ends time.Time `json:",omitzero"`
	// Cause says why the name is denied, or its record damaged.
	Cause string `json:",omitempty"`
}

// ErrNotFollowed is the error for removing a name that is not followed.
var ErrNotFollowed = errors.New("it is not followed")

// Follows is the stored set of followed names.
type Follows struct {
	store datastore.Datastore
	deny  func(context.Context, string) error
	// mu keeps a newer record from bringing back a name that is being removed.
	mu sync.Mutex
}

// NewFollows opens the set in a repo's datastore. deny returns why a name must not
// be served, or nil.
func NewFollows(repo datastore.Datastore, deny func(ctx context.Context, name string) error) *Follows {
	return &Follows{store: repo, deny: deny}
}

func followKey(name ipns.Name) datastore.Key { return followPrefix.ChildString(name.String()) }

// List returns the followed names in alphabetical order.
func (f *Follows) List(ctx context.Context) (all []Followed, err error) {
	results, err := f.store.Query(ctx, query.Query{Prefix: followPrefix.String()})
	if err != nil {
		return nil, err
	}
	stored, err := results.Rest()
	for _, result := range stored {
		all = append(all, f.describe(ctx, datastore.RawKey(result.Key).BaseNamespace(), result.Value))
	}
	slices.SortFunc(all, func(a, b Followed) int { return strings.Compare(a.Name, b.Name) })
	return all, errors.Join(err, ctx.Err())
}

func (f *Follows) describe(ctx context.Context, name string, data []byte) Followed {
	e, err := readEntry(data)
	if err != nil {
		return Followed{Name: name, State: StateDamaged, Cause: err.Error()}
	}
	followed := Followed{Name: name, State: StateLive, Value: e.value.String(), Sequence: e.sequence, Ends: e.ends}
	switch denial, left := f.deny(ctx, name), e.ends.Sub(now()); {
	case denial != nil:
		followed.State, followed.Cause = StateDenied, denial.Error()
	case left <= 0:
		followed.State = StateExpired
	case left < EndingWithin:
		followed.State = StateEnding
	}
	return followed
}

// live returns a name's record, or nil if there is none that may be sent.
func (f *Follows) live(ctx context.Context, name ipns.Name) ([]byte, error) {
	data, err := f.store.Get(ctx, followKey(name))
	if errors.Is(err, datastore.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if state := f.describe(ctx, name.String(), data).State; state != StateLive && state != StateEnding {
		return nil, nil
	}
	return data, nil
}

// keep stores a valid record, unless the stored one is newer and still valid.
// An expired one gives way, as an owner who lost the repo starts again at 0.
// Only with follow does it store the record of a name that is not followed yet.
func (f *Follows) keep(ctx context.Context, record Record, follow bool) (changed bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch stored, err := f.store.Get(ctx, followKey(record.Name)); {
	case errors.Is(err, datastore.ErrNotFound):
		if !follow {
			return false, nil
		}
	case err != nil:
		return false, err
	case slices.Equal(stored, record.Data) || !beats(record.Data, stored) && valid(record.Name, stored):
		return false, nil
	}
	return true, f.store.Put(ctx, followKey(record.Name), record.Data)
}

func (f *Follows) sync(ctx context.Context) error {
	if err := f.store.Sync(ctx, followPrefix); err != nil {
		return fmt.Errorf("saving the followed names: %w", err)
	}
	return nil
}

// Remove stops following names, and calls done with the outcome of each.
func (f *Follows) Remove(ctx context.Context, names []ipns.Name, done func(ipns.Name, error)) error {
	for _, name := range names {
		done(name, f.remove(ctx, name))
	}
	return f.sync(ctx)
}

func (f *Follows) remove(ctx context.Context, name ipns.Name) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if followed, err := f.store.Has(ctx, followKey(name)); err != nil {
		return err
	} else if !followed {
		return ErrNotFollowed
	}
	return f.store.Delete(ctx, followKey(name))
}
