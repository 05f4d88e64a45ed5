package sender

import (
	"context"
	"fmt"
	"slices"

	"github.com/multiformats/go-multihash"

	"herald/provider"
	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
)

// Deliver announces each key to its closest live servers. Keys that none of them
// takes are returned in a *provider.RefusedError, with the receipt for the rest.
func (c *Sender) Deliver(ctx context.Context, batch provider.Batch) (provider.Receipt, error) {
	e := c.newBatchSend(batch, func(keys []keyspace.Key) Request { return Request{Announce: keys} })
	e.announces = true
	held, err := e.run(ctx)
	if err != nil {
		return provider.Receipt{}, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	receipt, refused := e.receipt(held)
	if len(refused) > 0 {
		cause := e.refusalCause(refused)
		if cause == nil {
			return provider.Receipt{}, fmt.Errorf("no DHT server took the records; each ended with a %w", ErrReset)
		}
		err = &provider.RefusedError{Keys: refused, Err: cause}
	}
	for i, key := range batch.Keys {
		if region := key.Position.Region(); i == 0 || region != batch.Keys[i-1].Position.Region() {
			c.health.Deliver(region)
		}
	}
	c.swept.note(e.visits, batch.Reprovide)
	return receipt, err
}

// receipt counts an opaque server as a holder only of keys that have no other.
func (e *batchSend) receipt(held []int) (receipt provider.Receipt, refused []multihash.Multihash) {
	relied := e.reliedOn()
	sure := e.copies(func(s *peermap.Server, v *visit) peermap.Spans {
		if relied(s) {
			return v.held
		}
		return nil
	})
	receipt.Holders = e.config.Replication
	for i, holders := range held {
		receipt.Records += holders
		switch {
		case holders == 0:
			refused = append(refused, slices.Clone(e.Keys[i].Hash))
		case sure[i] > 0:
			receipt.Holders = min(receipt.Holders, sure[i])
		default:
			receipt.Holders = min(receipt.Holders, holders)
		}
	}
	if len(refused) > 0 && receipt.Records == 0 {
		receipt.Holders = 0
	}
	return receipt, refused
}

// opaquePerReplica ends the search for servers that show their records, in a
// network that has hardly any.
const opaquePerReplica = 3

// reliedOn returns the filter for the servers that count towards a key's copies.
func (c *Sender) reliedOn() peermap.Filter {
	opaque := func(s *peermap.Server) bool { return s.Traits.Opaque() }
	if c.anyOpaque {
		n := c.servers.Count(opaque, c.servers.Len())
		verifiable := c.servers.Count(func(s *peermap.Server) bool { return s.Traits.Verifiable() }, n)
		if n < opaquePerReplica*max(c.config.Replication, verifiable) {
			return func(s *peermap.Server) bool { return !opaque(s) }
		}
	}
	return func(*peermap.Server) bool { return true }
}

// needed returns the keys that really have to be sent to a server, and settles the
// others: those of a kind that it refuses, and those that lack only addresses it has.
func (e *batchSend) needed(s *peermap.Server, keys peermap.Spans) peermap.Spans {
	v := e.visitOf(s)
	if refused := e.ofRefusedKinds(v, keys); len(refused) > 0 {
		e.noteRefused(v, refused)
		keys = keys.Without(refused)
	}
	if e.Readdress && s.Traits.Pings == peermap.Yes && s.TookRecords && s.KnownAddrs == e.addrs {
		v.done, v.held = v.done.Union(keys), v.held.Union(keys)
		return nil
	}
	return keys
}

// mayKeepAddrsPerPeer reports whether one record might readdress all at a server.
func mayKeepAddrsPerPeer(s *peermap.Server) bool {
	return s.Traits.Pings == peermap.Yes || s.Traits == peermap.Traits{}
}

// Verify asks the key's closest live servers for this node's record.
func (c *Sender) Verify(ctx context.Context, key multihash.Multihash) (v provider.Verification, err error) {
	batch := provider.Batch{Keys: []keyspace.Key{keyspace.NewKey(key)}, Urgent: true}
	e := c.newBatchSend(batch, func([]keyspace.Key) Request { return Request{Check: key} })
	if _, err := e.run(ctx); err != nil {
		return v, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for s, visit := range e.visits {
		v.Asked += visit.done.Len()
		v.Holders += visit.held.Len()
		if len(visit.held) == 0 && !s.Traits.Verifiable() {
			v.Unknown += visit.done.Len()
		}
	}
	return v, nil
}
