package finder

import (
	"bytes"
	"context"

	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/peer"
)

// maxAddrs bounds what Distinct remembers of one provider, and so how often a
// router can have it passed on.
const maxAddrs = 256

// Distinct passes on each provider once, and calls full at the count-th; a count
// of 0 has no limit. A provider passes again, uncounted, whenever it brings a new
// address, since those that came first may be stale.
func Distinct(count int, full context.CancelFunc, found func(peer.AddrInfo)) func(peer.AddrInfo) {
	passed := map[peer.ID]map[string]bool{}
	return func(info peer.AddrInfo) {
		if info.ID == "" || count > 0 && len(passed) >= count {
			return
		}
		addrs, seen := passed[info.ID]
		if !seen {
			addrs = map[string]bool{}
			passed[info.ID] = addrs
		}
		before := len(addrs)
		for _, addr := range info.Addrs {
			if len(addrs) < maxAddrs {
				addrs[string(addr.Bytes())] = true
			}
		}
		if !seen || len(addrs) > before {
			found(info)
		}
		if len(passed) == count {
			full()
		}
	}
}

// Newer passes on each valid record that is better than all before it.
func Newer(validator record.Validator, key string, found func([]byte)) func([]byte) {
	var best []byte
	return func(value []byte) {
		if best != nil {
			if bytes.Equal(best, value) {
				return
			}
			if i, err := validator.Select(key, [][]byte{best, value}); err != nil || i == 0 {
				return
			}
		}
		best = value
		found(value)
	}
}
