package pool

import (
	"fmt"
	"time"
)

const (
	dialRateLimit = "MaxDialsPerSecond"
	// limitMemory spans two slots of the default cycle.
	limitMemory = 11 * time.Minute
)

// waits accounts for the time that sessions spend in the queue.
type waits struct {
	// So many sessions have been waiting for cause since then.
	sessions int
	cause    string
	since    time.Time
	total    map[string]time.Duration

	// limit describes the host's limit that was last met, at limitedAt.
	limit     string
	limitedAt time.Time
	named     bool
}

func (w *waits) account(now time.Time) {
	if w.total == nil {
		w.total = map[string]time.Duration{}
	}
	if w.cause != "" {
		w.total[w.cause] += time.Duration(w.sessions) * now.Sub(w.since)
	}
	w.cause, w.since = "", now
}

func (w *waits) bind(setting string, size int, unit string, now time.Time) {
	w.cause, w.limitedAt, w.named = setting, now, true
	w.limit = fmt.Sprintf("%s allows %d %s", setting, size, unit)
}

// refused notes a limit that shows only in the host's error. One that has a name
// is the better account.
func (w *waits) refused(err error, now time.Time) {
	if !w.named || now.Sub(w.limitedAt) > shortageTime {
		w.limit, w.limitedAt, w.named = err.Error(), now, false
	}
}

// Limit describes the limit of the host that has held up dials lately, if any.
func (p *Pool) Limit() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.waits.limitedAt) > limitMemory {
		return ""
	}
	return p.waits.limit
}

// Bottleneck returns the setting for which sessions have waited longest, and how long.
func (p *Pool) Bottleneck() (setting string, waited time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for cause, total := range p.waits.total {
		if total > waited {
			setting, waited = cause, total
		}
	}
	return setting, waited
}
