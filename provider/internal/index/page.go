package index

import (
	"encoding/binary"

	"herald/internal/checksum"
	"herald/provider/internal/keyspace"
)

// Flags say why a key is in the index. An entry with none is a tombstone.
type Flags uint8

const (
	// Kept keys are announced again each interval.
	Kept Flags = 1 << iota
	// Asked keys were requested by name, and go out even if no longer kept.
	Asked

	flagBits = 2
)

// Entry is a key's state in the index.
type Entry struct {
	keyspace.Key
	// Stamp never falls from one entry of a key to the next. It is 0 for a key
	// that was adopted rather than queued.
	Stamp uint64
	Flags Flags
}

// Live reports whether the key is in the set.
func (e Entry) Live() bool { return e.Flags != 0 }

const (
	// MaxKeyLength is the longest key that DHT servers accept.
	MaxKeyLength = 80

	// pageBytes trades the cost of looking up one key, which reads a whole
	// page, against the memory of the page directory.
	pageBytes = 8 << 10

	positionBytes = keyspace.Bits / 8
)

// appendEntry encodes position, stamp and flags, length, key. The stamp is
// relative to the one before it, which usually saves three bytes.
func appendEntry(page []byte, e Entry, previousStamp uint64) []byte {
	page = binary.BigEndian.AppendUint64(page, uint64(e.Position))
	page = page[:len(page)-8+positionBytes]
	page = binary.AppendVarint(page, int64(e.Stamp-previousStamp)<<flagBits|int64(e.Flags))
	page = append(page, byte(len(e.Hash)))
	return append(page, e.Hash...)
}

// pageDecoder steps through a page in place: most reads want a few of its
// entries, and a decoded page is larger than a stored one.
type pageDecoder struct {
	rest  []byte
	stamp uint64
}

func (d *pageDecoder) ended() bool { return len(d.rest) == 0 }

// position returns that of the next entry, or 0 if it is cut short.
func (d *pageDecoder) position() keyspace.Position { return positionAt(d.rest) }

func positionAt(data []byte) keyspace.Position {
	if len(data) < 8 {
		return 0
	}
	return keyspace.Position(binary.BigEndian.Uint64(data) >> (64 - keyspace.Bits) << (64 - keyspace.Bits))
}

// cutEntry takes an entry from the front of data. packed is its stamp and flags.
func cutEntry(data []byte) (packed int64, hash, rest []byte, ok bool) {
	if len(data) < 8 {
		return 0, nil, nil, false
	}
	packed, width := binary.Varint(data[positionBytes:])
	if width <= 0 {
		return 0, nil, nil, false
	}
	hash, rest, ok = cutKey(data[positionBytes+width:])
	return packed, hash, rest, ok
}

// next decodes an entry, whose hash points into the page.
func (d *pageDecoder) next(e *Entry) error {
	packed, hash, rest, ok := cutEntry(d.rest)
	if !ok {
		return checksum.ErrDamaged
	}
	d.stamp += uint64(packed >> flagBits)
	e.Position, e.Hash, e.Stamp, e.Flags = d.position(), hash, d.stamp, Flags(packed&(1<<flagBits-1))
	d.rest = rest
	return nil
}

// skipTo passes the entries before p, and counts them.
func (d *pageDecoder) skipTo(p keyspace.Position) (skipped int, err error) {
	rest := d.rest
	for ; len(rest) > 0 && positionAt(rest) < p; skipped++ {
		packed, _, after, ok := cutEntry(rest)
		if !ok {
			return 0, checksum.ErrDamaged
		}
		d.stamp, rest = d.stamp+uint64(packed>>flagBits), after
	}
	d.rest = rest
	return skipped, nil
}

// cutKey takes a length-prefixed key from the front of data.
func cutKey(data []byte) (key, rest []byte, ok bool) {
	if len(data) == 0 {
		return nil, nil, false
	}
	end := 1 + int(data[0])
	if end == 1 || end > 1+MaxKeyLength || end > len(data) {
		return nil, nil, false
	}
	return data[1:end:end], data[end:], true
}
