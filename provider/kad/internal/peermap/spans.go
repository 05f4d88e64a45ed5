package peermap

import (
	"slices"
	"sort"
)

// Span is the keys of a batch from index From up to, not including, To.
type Span struct{ From, To int }

// Spans is a set of indexes, as ascending spans that do not touch.
type Spans []Span

// Add returns the set with span in it. It may reuse the receiver's memory.
func (s Spans) Add(span Span) Spans {
	if span.From == span.To {
		return s
	}
	first := sort.Search(len(s), func(i int) bool { return s[i].To >= span.From })
	end := first
	for ; end < len(s) && s[end].From <= span.To; end++ {
		span = Span{min(span.From, s[end].From), max(span.To, s[end].To)}
	}
	return slices.Replace(s, first, end, span)
}

// Without returns the indexes that are not in other.
func (s Spans) Without(other Spans) (rest Spans) {
	for _, span := range s {
		for len(other) > 0 && other[0].To <= span.From {
			other = other[1:]
		}
		for _, cut := range other {
			if cut.From >= span.To {
				break
			}
			if cut.From > span.From {
				rest = append(rest, Span{span.From, cut.From})
			}
			span.From = cut.To
		}
		if span.From < span.To {
			rest = append(rest, span)
		}
	}
	return rest
}

// Head returns the lowest n indexes.
func (s Spans) Head(n int) (head Spans) {
	for _, span := range s {
		if n == 0 {
			break
		}
		span.To = min(span.To, span.From+n)
		n -= span.To - span.From
		head = append(head, span)
	}
	return head
}

// Len returns the number of indexes.
func (s Spans) Len() (n int) {
	for _, span := range s {
		n += span.To - span.From
	}
	return n
}

// Union returns the indexes of both sets. It may reuse the receiver's memory.
func (s Spans) Union(other Spans) Spans {
	for _, span := range other {
		s = s.Add(span)
	}
	return s
}

// Contains reports whether an index is in the set.
func (s Spans) Contains(index int) bool {
	at := sort.Search(len(s), func(i int) bool { return s[i].To > index })
	return at < len(s) && s[at].From <= index
}

// Select numbers the indexes from 0, and returns those whose numbers are in ranks.
func (s Spans) Select(ranks Spans) (selected Spans) {
	passed := 0
	for _, rank := range ranks {
		for rank.From < rank.To {
			end := passed + s[0].To - s[0].From
			if rank.From >= end {
				passed, s = end, s[1:]
				continue
			}
			to := min(rank.To, end)
			selected = selected.Add(Span{s[0].From + rank.From - passed, s[0].From + to - passed})
			rank.From = to
		}
	}
	return selected
}
