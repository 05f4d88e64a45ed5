// Package keyspace holds the arithmetic of the Kademlia keyspace.
package keyspace

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/bits"
	"sort"

	"github.com/multiformats/go-multihash"
)

// Bits is how much of a SHA-256 position is kept. Further bits could only
// order two servers that agree on the first 48, and cost index space.
const Bits = 48

// Regions is the number of equal ranges by which work and progress are kept.
// At a 22-hour interval one falls due every five minutes, and on the Amino DHT
// one holds about as many live servers as a key needs.
const Regions = 1 << RegionBits

// RegionBits is the length of a region's prefix.
const RegionBits = 8

// Position is a point of the keyspace, in the top Bits bits.
type Position uint64

// Locate returns the position of a DHT key or peer ID.
func Locate(id []byte) Position {
	sum := sha256.Sum256(id)
	return Position(binary.BigEndian.Uint64(sum[:]) >> (64 - Bits) << (64 - Bits))
}

// Region returns the number of the region that holds p.
func (p Position) Region() int { return int(p >> (64 - RegionBits)) }

// Shared returns the length of the prefix that p and q have in common.
func (p Position) Shared(q Position) int { return min(bits.LeadingZeros64(uint64(p^q)), Bits) }

// Prefix returns the subtree of the given depth that holds p.
func (p Position) Prefix(depth int) Prefix {
	return Prefix{First: p &^ (^Position(0) >> depth), Depth: depth}
}

// Prefix is a subtree of the keyspace. The zero value is all of it.
type Prefix struct {
	First Position
	Depth int
}

// Region returns the subtree of a region.
func Region(region int) Prefix {
	return Prefix{First: Position(region) << (64 - RegionBits), Depth: RegionBits}
}

// Last returns the highest position in p.
func (p Prefix) Last() Position { return p.First | ^Position(0)>>p.Depth }

// Contains reports whether q lies in p.
func (p Prefix) Contains(q Position) bool { return p.First <= q && q <= p.Last() }

// Halves returns the two subtrees directly below p.
func (p Prefix) Halves() (low, high Prefix) {
	return Prefix{p.First, p.Depth + 1}, Prefix{p.First | 1<<(63-p.Depth), p.Depth + 1}
}

// String returns the prefix as binary digits.
func (p Prefix) String() string { return fmt.Sprintf("%064b", uint64(p.First))[:p.Depth] }

// Key is a DHT key with its position.
type Key struct {
	Position Position
	Hash     multihash.Multihash
}

// NewKey locates a key.
func NewKey(hash []byte) Key { return Key{Position: Locate(hash), Hash: hash} }

// Compare orders keys by position.
func Compare(a, b Key) int {
	if a.Position != b.Position {
		return cmp.Compare(a.Position, b.Position)
	}
	return bytes.Compare(a.Hash, b.Hash)
}

// Search returns the index of the first of the sorted keys at or after p.
func Search(keys []Key, p Position) int {
	return sort.Search(len(keys), func(i int) bool { return keys[i].Position >= p })
}

// MaxAim is the deepest prefix that Aim accepts: some 250,000 hashes.
const MaxAim = 18

// Aim finds, by trial, a key in the shape of a peer ID that lies in p.
// Servers hash what they are asked for, so a position cannot be named directly.
func Aim(p Prefix) Key {
	id := make([]byte, 2+sha256.Size)
	id[0], id[1] = multihash.SHA2_256, sha256.Size
	for trial := uint64(0); ; trial++ {
		binary.BigEndian.PutUint64(id[2:], trial)
		if key := NewKey(id); p.Contains(key.Position) {
			return key
		}
	}
}
