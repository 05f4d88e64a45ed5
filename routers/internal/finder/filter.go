package finder

import (
	"bytes"
	"context"

	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/peer"
)

// Distinct passes on each provider once, and calls full at the count-th; a count
// of 0 has no limit. A provider first seen without an address passes a second
// time, uncounted, when one turns up, as it does in kad-dht.
func Distinct(count int, full context.CancelFunc, found func(peer.AddrInfo)) func(peer.AddrInfo) {
	dialable := map[peer.ID]bool{}
	return func(info peer.AddrInfo) {
		had, seen := dialable[info.ID]
		if info.ID == "" || had || seen && len(info.Addrs) == 0 || count > 0 && len(dialable) >= count {
			return
		}
		dialable[info.ID] = len(info.Addrs) > 0
		found(info)
		if len(dialable) == count {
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
