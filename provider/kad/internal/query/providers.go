package query

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"herald/provider/kad/internal/sender"
)

const (
	// maxProviders bounds what servers can make a search with no count remember.
	maxProviders = 10_000
	// firstShare is the most that one server's word gives before others have
	// spoken. It is half of the providers that Bitswap takes.
	firstShare = 5
	// maxAddrs bounds how often one provider can come again.
	maxAddrs = 64
	// witnesses is the number of servers that must have named providers before
	// the rest of each one's list is passed on.
	witnesses = 3
)

// FindProviders calls emit for up to count providers, as they are found, or for
// all if count is 0. It fails if no server answered.
func (r *Router) FindProviders(ctx context.Context, key multihash.Multihash, count int, emit func(peer.AddrInfo)) error {
	if count <= 0 || count > maxProviders {
		count = maxProviders
	}
	found := &providerSet{count: count, addrs: map[peer.ID][]multiaddr.Multiaddr{}, emit: func(provider peer.AddrInfo) {
		r.dht.Peers.Note(provider)
		emit(provider)
	}}
	own, err := r.config.Providers.GetProviders(ctx, key)
	if err != nil && ctx.Err() == nil {
		log.Warnf("%s: reading stored provider records: %v", r.dht.Name, err)
	}
	if found.add(own); found.full() {
		return nil
	}
	shape := r.shape(key)
	shape.Brief = true
	s, err := r.search(ctx, key, sender.WantProviders, shape)
	if err == nil {
		defer r.background(s.Close)
		s.Lookup.Patient = len(own) == 0
		err = s.Run(ctx, func(_ peer.ID, reply sender.Reply) bool {
			found.add(reply.Providers)
			s.Lookup.Patient = len(found.addrs) == 0
			return false
		}, found.full)
	}
	found.release()
	return err
}

// providerSet passes providers on, so that no one server can fill the results.
type providerSet struct {
	count int
	emit  func(peer.AddrInfo)
	addrs map[peer.ID][]multiaddr.Multiaddr
	// held is what is left of each server's list.
	held [][]peer.AddrInfo
	// lists counts the servers that have named any.
	lists int
}

func (p *providerSet) full() bool { return len(p.addrs) >= p.count }

func (p *providerSet) add(list []peer.AddrInfo) {
	if len(list) == 0 {
		return
	}
	list = slices.Clone(list)
	rand.Shuffle(len(list), func(i, j int) { list[i], list[j] = list[j], list[i] })
	p.held = append(p.held, p.take(list, min(firstShare, (p.count+1)/2)))
	if p.lists++; p.lists >= witnesses {
		p.release()
	}
}

// release takes from each list in turn.
func (p *providerSet) release() {
	for len(p.held) > 0 && !p.full() {
		for i, list := range p.held {
			p.held[i] = p.take(list, 1)
		}
		p.held = slices.DeleteFunc(p.held, func(list []peer.AddrInfo) bool { return len(list) == 0 })
	}
}

// take passes on up to n new providers, and returns the rest of the list. A
// provider comes again, uncounted, when it brings a new address.
func (p *providerSet) take(list []peer.AddrInfo, n int) []peer.AddrInfo {
	for ; len(list) > 0 && n > 0 && !p.full(); list = list[1:] {
		provider := list[0]
		known, seen := p.addrs[provider.ID]
		news := slices.DeleteFunc(slices.Clone(provider.Addrs), func(addr multiaddr.Multiaddr) bool { return multiaddr.Contains(known, addr) })
		if !seen {
			n--
		} else if len(news) == 0 || len(known) >= maxAddrs {
			continue
		}
		p.addrs[provider.ID] = append(known, news...)
		p.emit(provider)
	}
	return list
}
