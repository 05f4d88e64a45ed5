package index

import (
	"encoding/binary"

	"herald/internal/checksum"
	"herald/provider/internal/keyspace"
)

const (
	// MaxKeyLength is the longest key that DHT servers accept.
	MaxKeyLength = 80

	// pageBytes trades the cost of looking up one key, which reads a whole
	// page, against the memory of the page directory.
	pageBytes = 8 << 10

	positionBytes = keyspace.Bits / 8

	// extended is set in a key's length if exceptions follow the key, and in a
	// request's op if an audience follows that.
	extended = 0x80
)

// appendEntry encodes position, standing, length, key and any exceptions. The
// sequence number is relative to the one before it, which usually saves three bytes.
func appendEntry(page []byte, e *Entry, previousSeq uint64) []byte {
	page = binary.BigEndian.AppendUint64(page, uint64(e.Position))
	page = page[:len(page)-8+positionBytes]
	page = binary.AppendVarint(page, pack(e.Standing, previousSeq))
	if e.exceptions == "" {
		return append(append(page, byte(len(e.Hash))), e.Hash...)
	}
	page = append(append(page, byte(len(e.Hash))|extended), e.Hash...)
	return append(binary.AppendUvarint(page, uint64(len(e.exceptions))), e.exceptions...)
}

// pageDecoder steps through a page in place: most reads want a few of its
// entries, and a decoded page is larger than a stored one.
type pageDecoder struct {
	rest []byte
	seq  uint64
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

// cutEntry takes an entry from the front of data, up to the end of its key.
// excepted says that its exceptions follow.
func cutEntry(data []byte) (packed int64, hash, rest []byte, excepted, ok bool) {
	if len(data) < 8 {
		return 0, nil, nil, false, false
	}
	packed, width := binary.Varint(data[positionBytes:])
	if width <= 0 {
		return 0, nil, nil, false, false
	}
	data = data[positionBytes+width:]
	hash, rest, ok = cutKey(data)
	return packed, hash, rest, ok && data[0]&extended != 0, ok
}

func cutExceptions(data []byte) (exceptions, rest []byte, ok bool) {
	length, width := binary.Uvarint(data)
	if width <= 0 || length > uint64(len(data)-width) {
		return nil, nil, false
	}
	return data[width:][:length], data[width:][length:], true
}

// next decodes an entry, whose hash points into the page.
func (d *pageDecoder) next(e *Entry) error {
	var exceptions []byte
	packed, hash, rest, excepted, ok := cutEntry(d.rest)
	if excepted {
		exceptions, rest, ok = cutExceptions(rest)
	}
	if !ok {
		return checksum.ErrDamaged
	}
	e.Position, e.Hash, e.Standing, e.exceptions = d.position(), hash, unpack(packed, d.seq), string(exceptions)
	d.seq, d.rest = e.Seq, rest
	return nil
}

// skipTo passes the entries before p, and counts them.
func (d *pageDecoder) skipTo(p keyspace.Position) (skipped int, err error) {
	rest := d.rest
	for ; len(rest) > 0 && positionAt(rest) < p; skipped++ {
		packed, _, after, excepted, ok := cutEntry(rest)
		if excepted {
			_, after, ok = cutExceptions(after)
		}
		if !ok {
			return 0, checksum.ErrDamaged
		}
		d.seq, rest = d.seq+uint64(packed>>flagBits), after
	}
	d.rest = rest
	return skipped, nil
}

// cutKey takes a length-prefixed key from the front of data.
func cutKey(data []byte) (key, rest []byte, ok bool) {
	if len(data) == 0 {
		return nil, nil, false
	}
	end := 1 + int(data[0]&^extended)
	if end == 1 || end > 1+MaxKeyLength || end > len(data) {
		return nil, nil, false
	}
	return data[1:end:end], data[end:], true
}
