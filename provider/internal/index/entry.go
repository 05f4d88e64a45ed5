package index

import (
	"encoding/binary"
	"slices"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// Entry is a key's state in the index. One that is live in no view is a tombstone.
type Entry struct {
	keyspace.Key
	// Standing holds for the default view, and for each that exceptions leaves out.
	progress.Standing
	// exceptions is a list of encoded pairs: an Audience, and its standing.
	exceptions string
}

const flagBits = 2

// pack joins flags with the difference of two sequence numbers, which is short.
func pack(s progress.Standing, base uint64) int64 {
	return int64(s.Seq-base)<<flagBits | int64(s.Flags)
}

func unpack(packed int64, base uint64) progress.Standing {
	return progress.Standing{Seq: base + uint64(packed>>flagBits), Flags: progress.Flags(packed & (1<<flagBits - 1))}
}

func (e *Entry) eachException(yield func(Audience, progress.Standing) bool) {
	for rest := []byte(e.exceptions); len(rest) > 0; {
		audience, first := binary.Uvarint(rest)
		if first <= 0 {
			return
		}
		packed, second := binary.Varint(rest[first:])
		if second <= 0 || !yield(Audience(audience), unpack(packed, e.Seq)) {
			return
		}
		rest = rest[first+second:]
	}
}

// in returns the key's standing in a view.
func (e *Entry) in(view int) progress.Standing {
	if e.exceptions != "" {
		for audience, standing := range e.eachException {
			if audience.has(view) {
				return standing
			}
		}
	}
	return e.Standing
}

// excepted returns the views that differ from the default one.
func (e *Entry) excepted() (all Audience) {
	for audience := range e.eachException {
		all |= audience
	}
	return all
}

// combined returns the flags of all views, and the highest sequence number,
// which never falls from one entry of a key to the next.
func (e *Entry) combined() progress.Standing {
	all := e.Standing
	if e.exceptions != "" {
		for _, standing := range e.eachException {
			all.Seq, all.Flags = max(all.Seq, standing.Seq), all.Flags|standing.Flags
		}
	}
	return all
}

// Newest returns the highest sequence number of any view.
func (e *Entry) Newest() uint64 { return e.combined().Seq }

// changed returns the entry with the standing that change gives each of its views.
func (e Entry) changed(views int, change func(view int, s progress.Standing) progress.Standing) Entry {
	type exception struct {
		audience Audience
		progress.Standing
	}
	var exceptions []exception
	next := Entry{Key: e.Key, Standing: change(0, e.Standing)}
	for view := 1; view < views; view++ {
		standing := change(view, e.in(view))
		if !standing.Live() {
			if standing.Seq = max(standing.Seq, next.Seq); !next.Live() {
				next.Seq = standing.Seq
			}
		}
		if standing == next.Standing {
			continue
		}
		if i := slices.IndexFunc(exceptions, func(x exception) bool { return x.Standing == standing }); i >= 0 {
			exceptions[i].audience |= 1 << view
		} else {
			exceptions = append(exceptions, exception{1 << view, standing})
		}
	}
	var encoded []byte
	for _, x := range exceptions {
		encoded = binary.AppendVarint(binary.AppendUvarint(encoded, uint64(x.audience)), pack(x.Standing, next.Seq))
	}
	next.exceptions = string(encoded)
	return next
}

func (e *Entry) differs(other *Entry) bool {
	return e.Standing != other.Standing || e.exceptions != other.exceptions
}
