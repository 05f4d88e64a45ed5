package testindexer

import (
	"context"
	"errors"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// Days without contact after which storetheindex, by default, leaves a provider
// out of its answers, and forgets it.
const (
	DelistDays = 8
	ForgetDays = 15
)

// register is called with syncMu held, for each advertisement.
func (x *Indexer) register(publisher peer.AddrInfo, addrs []string) error {
	public := slices.ContainsFunc(addrs, func(text string) bool {
		addr, err := multiaddr.NewMultiaddr(text)
		return err == nil && manet.IsPublicAddr(addr)
	})
	if x.provider.ID == "" && !public && x.filteringIPs.Load() {
		x.update(func(r *Report) { r.Blocked = true })
		return errors.New("the provider has no public address")
	}
	x.provider = peer.AddrInfo{ID: publisher.ID, Addrs: publisher.Addrs[:1]}
	x.update(func(r *Report) { r.Delisted = false })
	return nil
}

// PassDay lets a day go by, and polls the provider at the first of its addresses.
// When it forgets a provider it keeps its marks of what it has processed.
func (x *Indexer) PassDay(ctx context.Context) {
	x.syncMu.Lock()
	defer x.syncMu.Unlock()
	x.update(func(r *Report) { r.Blocked = false })
	if x.provider.ID == "" {
		return
	}
	_ = x.host.Network().ClosePeer(x.provider.ID) // no connection lasts a day
	x.host.Peerstore().ClearAddrs(x.provider.ID)
	x.subscriber.RemoveHandler(x.provider.ID)
	if x.sync(ctx, x.provider, cid.Undef) == nil {
		return
	}
	x.silentDays++
	x.update(func(r *Report) {
		r.Delisted = x.silentDays >= DelistDays
		if x.silentDays >= ForgetDays {
			x.provider = peer.AddrInfo{}
			clear(x.contexts)
			clear(x.listings)
			r.Head, r.Keys, r.Duplicates = cid.Undef, 0, 0
		}
	})
}
