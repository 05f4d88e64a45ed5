package testrouter

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/routing/http/server"
	"github.com/ipfs/boxo/routing/http/types"
	"github.com/ipfs/boxo/routing/http/types/iter"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multiaddr"
)

type store struct {
	providers map[string][]peer.ID
	addrs     map[peer.ID][]multiaddr.Multiaddr
	names     map[string]*ipns.Record
}

func newStore() store {
	return store{map[string][]peer.ID{}, map[peer.ID][]multiaddr.Multiaddr{}, map[string]*ipns.Record{}}
}

func (s store) add(provider peer.AddrInfo, key cid.Cid) {
	s.addrs[provider.ID] = provider.Addrs
	if hash := string(key.Hash()); !slices.Contains(s.providers[hash], provider.ID) {
		s.providers[hash] = append(s.providers[hash], provider.ID)
	}
}

func (s store) record(id peer.ID) *types.PeerRecord {
	record := &types.PeerRecord{Schema: types.SchemaPeer, ID: &id, Protocols: []string{"transport-bitswap"}}
	for _, addr := range s.addrs[id] {
		record.Addrs = append(record.Addrs, types.Multiaddr{Multiaddr: addr})
	}
	return record
}

// Add stores provider records without counting them.
func (s *Server) Add(key cid.Cid, providers ...peer.AddrInfo) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, provider := range providers {
		s.store.add(provider, key)
	}
}

// backend is what boxo's server calls, once it has checked a request's signature.
type backend struct{ *Server }

func (b backend) FindProviders(_ context.Context, key cid.Cid, _ int) (iter.ResultIter[types.Record], error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	var records []types.Record
	for _, id := range b.store.providers[string(key.Hash())] {
		records = append(records, b.store.record(id))
	}
	return iter.ToResultIter(iter.FromSlice(records)), nil
}

//nolint:staticcheck // the API is deprecated, but it is the only one for announcing
func (b backend) ProvideBitswap(_ context.Context, request *server.BitswapWriteProvideRequest) (time.Duration, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ledger.Addrs = nil
	for _, addr := range request.Addrs {
		b.ledger.Addrs = append(b.ledger.Addrs, addr.String())
	}
	for _, key := range request.Keys {
		b.store.add(peer.AddrInfo{ID: request.ID, Addrs: request.Addrs}, key)
		raw := cid.NewCidV1(cid.Raw, key.Hash()).String()
		b.ledger.Keys[raw]++
		b.ledger.Records[raw] = Record{Addrs: b.ledger.Addrs, At: time.Now()}
	}
	b.ledger.Announcements++
	b.ledger.LargestBatch = max(b.ledger.LargestBatch, len(request.Keys))
	return cmp.Or(b.behaviour.TTL, request.AdvisoryTTL), nil
}

func (b backend) FindPeers(_ context.Context, id peer.ID, _ int) (iter.ResultIter[*types.PeerRecord], error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.store.addrs[id]) == 0 {
		return nil, routing.ErrNotFound
	}
	return iter.ToResultIter(iter.FromSlice([]*types.PeerRecord{b.store.record(id)})), nil
}

func (b backend) GetIPNS(_ context.Context, name ipns.Name) (*ipns.Record, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if record, ok := b.store.names[name.String()]; ok {
		return record, nil
	}
	return nil, routing.ErrNotFound
}

func (b backend) PutIPNS(_ context.Context, name ipns.Name, record *ipns.Record) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.store.names[name.String()] = record
	stored := Name{Puts: b.ledger.Names[name.String()].Puts + 1, At: time.Now()}
	if value, err := record.Value(); err == nil {
		stored.Value = value.String()
	}
	// The server has validated the record, so these can be read.
	stored.Sequence, _ = record.Sequence()
	stored.TTL, _ = record.TTL()
	stored.Ends, _ = record.Validity()
	b.ledger.Names[name.String()] = stored
	return nil
}

func (backend) GetClosestPeers(context.Context, cid.Cid) (iter.ResultIter[*types.PeerRecord], error) {
	return nil, routing.ErrNotSupported
}
