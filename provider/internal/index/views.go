package index

import (
	"context"
	"errors"
	"slices"
)

// Audience is a set of views, with a bit for each.
type Audience uint64

// Everyone includes the views that are yet to be made.
const Everyone = ^Audience(0)

const maxViews = 64

func (a Audience) has(view int) bool { return a&(1<<view) != 0 }

// view is the key set as one destination sees it. The first is the default,
// from which a new destination starts.
type view struct {
	// Owner is the digest of the destination's ID.
	Owner    string `json:",omitzero"`
	Strategy string `json:",omitzero"`
	// Changed is set from a change of strategy until the next walk has ended.
	Changed bool `json:",omitzero"`
	// Counts is nil while the view has never differed from the default.
	Counts *counts `json:",omitzero"`
}

// ErrTooManyViews comes when a destination cannot be given keys of its own.
var ErrTooManyViews = errors.New("at most 63 destinations can have keys of their own, former ones included")

// openViews gives each destination its view, and notes which strategies have
// changed. The view of an absent destination follows the default strategy.
func (x *Index) openViews(ctx context.Context, options Options, journaled bool) error {
	views := slices.Clone(x.manifest.Views)
	x.strategyUnknown = x.manifest.Unchecked
	if len(views) == 0 {
		views = []view{{Strategy: options.Strategies[0]}}
		x.strategyUnknown = options.Strategies[0] != "" && (journaled || len(x.runs) > 0)
	}
	strategies := make([]int, maxViews)
	for i, c := range x.cursors {
		c.view = findView(&views, digest(options.Destinations[i].ID), x.cursors, journaled)
		if c.view == 0 && options.Destinations[i].Strategy != 0 {
			return ErrTooManyViews
		}
		strategies[c.view] = options.Destinations[i].Strategy
	}
	x.strategies, x.audiences = strategies[:len(views)], make([]Audience, len(options.Strategies))
	for i, strategy := range x.strategies {
		x.audiences[strategy] |= 1 << i
		if name := options.Strategies[strategy]; views[i].Strategy != name {
			views[i].Strategy, views[i].Changed = name, journaled || len(x.runs) > 0
		}
	}
	if len(options.Strategies) > 1 {
		if err := x.allowExceptions(ctx); err != nil {
			return err
		}
	}
	next := x.manifest
	next.Views, next.Unchecked = views, x.strategyUnknown
	if !options.Transient {
		next.Transient = 0
	} else if next.Transient == 0 {
		next.Transient = next.Seq + 1
	}
	if slices.Equal(views, x.manifest.Views) && next.Transient == x.manifest.Transient {
		return nil
	}
	// On a full disk the node still starts, and the next commit stores this.
	x.manifest = next
	if err := errors.Join(x.commit(ctx, next, x.runs, nil, nil), x.SyncIndex(ctx)); err != nil {
		log.Warnf("noting the provide strategy: %v", err)
	}
	return nil
}

// findView returns the owner's view, or makes one, or returns 0 if there is no room.
func findView(views *[]view, owner string, open []*Cursor, journaled bool) int {
	if i := slices.IndexFunc(*views, func(v view) bool { return v.Owner == owner }); i >= 0 {
		return i
	}
	made := view{Owner: owner, Strategy: (*views)[0].Strategy, Changed: (*views)[0].Changed}
	for i, v := range *views {
		inUse := slices.ContainsFunc(open, func(c *Cursor) bool { return c.prefix == progressPrefix+"/"+v.Owner })
		// No entry and no request names such a view, so nothing of it is left.
		if i > 0 && v.Counts == nil && !inUse && !journaled {
			(*views)[i] = made
			return i
		}
	}
	if len(*views) == maxViews {
		return 0
	}
	*views = append(*views, made)
	return len(*views) - 1
}

// Audience returns the views of a set of strategies, which has a bit for each
// of Options.Strategies.
func (x *Index) Audience(strategies uint64) (audience Audience) {
	whole := true
	for i, views := range x.audiences {
		if strategies&(1<<i) != 0 {
			audience |= views
		} else {
			whole = false
		}
	}
	if whole {
		return Everyone
	}
	return audience
}

// viewCounts returns the counts of a view.
func (m *manifest) viewCounts(view int) *counts {
	if view < len(m.Views) && m.Views[view].Counts != nil {
		return m.Views[view].Counts
	}
	return &m.Counts
}

// count applies changes to the counts of a copy of the manifest.
func (m *manifest) count(changes []change) {
	var excepted Audience
	for i := range changes {
		excepted |= changes[i].to.excepted()
	}
	m.Views = slices.Clone(m.Views)
	for i := range m.Views {
		if m.Views[i].Counts != nil || excepted.has(i) {
			m.Views[i].Counts = new(*m.viewCounts(i))
			m.Views[i].Counts.apply(changes, i)
		}
	}
	m.Counts.apply(changes, 0)
}

// live returns the number of keys in the largest view.
func (m *manifest) live() int64 {
	most := m.Counts.live()
	for i := range m.Views {
		most = max(most, m.viewCounts(i).live())
	}
	return most
}
