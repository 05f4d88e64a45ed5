package testindexer

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/ipld/go-ipld-prime"
	cidlink "github.com/ipld/go-ipld-prime/linking/cid"
	"github.com/ipni/go-libipni/dagsync"
	"github.com/ipni/go-libipni/dagsync/ipnisync"
	"github.com/ipni/go-libipni/ingest/schema"
	"github.com/ipni/go-libipni/metadata"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multicodec"
	"github.com/multiformats/go-multihash"
)

const maxChunks = 400

// violation is a fault of the chain, as opposed to one of the way to it.
type violation struct{ error }

// Sync ingests a publisher's chain up to its signed head, as an indexer does
// after an announcement and when it polls.
func (x *Indexer) Sync(ctx context.Context, publisher peer.AddrInfo) error {
	x.syncMu.Lock()
	defer x.syncMu.Unlock()
	err := x.sync(ctx, publisher)
	_, violated := errors.AsType[violation](err)
	if violated || errors.Is(err, ipld.ErrNotExists{}) || errors.Is(err, ipnisync.ErrMalformed) {
		x.update(func(r *Report) { r.Violations = append(r.Violations, err.Error()) })
	}
	return err
}

func (x *Indexer) sync(ctx context.Context, publisher peer.AddrInfo) error {
	known := x.Report().Head
	head, err := x.subscriber.SyncAdChain(ctx, publisher, dagsync.WithAdsResync(true), dagsync.WithStopAdCid(known))
	if err != nil {
		return err
	}
	var ids []cid.Cid
	var ads []schema.Advertisement
	for id := head; id != known; id = ads[len(ads)-1].PreviousCid() {
		if id == cid.Undef {
			return violation{fmt.Errorf("the chain at %s does not continue from %s", head, known)}
		}
		ad, err := schema.BytesToAdvertisement(id, x.block(id))
		if err == nil {
			err = verify(ad, publisher.ID)
		}
		if err != nil {
			return violation{fmt.Errorf("advertisement %s: %w", id, err)}
		}
		ids, ads = append(ids, id), append(ads, ad)
	}
	for i, ad := range slices.Backward(ads) {
		keys, size, err := x.fetchEntries(ctx, publisher, ad)
		if err != nil {
			return err
		}
		x.update(func(r *Report) {
			r.Head, r.Addrs = ids[i], ad.Addresses
			r.Ads++
			r.Bytes += size + len(x.block(ids[i]))
			x.apply(r, ad, keys)
		})
	}
	return nil
}

func (x *Indexer) block(id cid.Cid) []byte { return x.blocks.Bag[id.KeyString()] }

func verify(ad schema.Advertisement, publisher peer.ID) error {
	signer, err := ad.VerifySignature()
	switch {
	case err != nil:
		return err
	case signer != publisher || ad.Provider != publisher.String():
		return fmt.Errorf("it is for %s and signed by %s, not %s", ad.Provider, signer, publisher)
	case len(ad.Addresses) == 0:
		return errors.New("it has no address")
	case ad.Entries != schema.NoEntries:
		transports := metadata.Default.New()
		if err := transports.UnmarshalBinary(ad.Metadata); err != nil || transports.Get(multicodec.TransportBitswap) == nil {
			return errors.Join(errors.New("its metadata does not name Bitswap"), err)
		}
	}
	return ad.Validate()
}

func (x *Indexer) fetchEntries(ctx context.Context, publisher peer.AddrInfo, ad schema.Advertisement) (keys []multihash.Multihash, size int, err error) {
	if ad.Entries == schema.NoEntries {
		return nil, 0, nil
	}
	if err := x.subscriber.SyncEntries(ctx, publisher, ad.Entries.(cidlink.Link).Cid); err != nil {
		return nil, 0, err
	}
	for next, chunks := ad.Entries, 1; next != nil; chunks++ {
		id := next.(cidlink.Link).Cid
		chunk, err := schema.BytesToEntryChunk(id, x.block(id))
		if err != nil || chunks > maxChunks {
			return nil, 0, violation{errors.Join(fmt.Errorf("chunk %d of an advertisement is not valid", chunks), err)}
		}
		keys, size, next = append(keys, chunk.Entries...), size+len(x.block(id)), chunk.Next
	}
	return keys, size, nil
}

// apply is called with mu held.
func (x *Indexer) apply(r *Report, ad schema.Advertisement, keys []multihash.Multihash) {
	id := string(ad.ContextID)
	if ad.IsRm {
		r.Removals++
		for _, key := range x.contexts[id] {
			x.listings[string(key)]--
			switch x.listings[string(key)] {
			case 0:
				r.Keys--
			case 1:
				r.Duplicates--
			}
		}
		delete(x.contexts, id)
		return
	}
	r.Entries += len(keys)
	x.contexts[id] = append(x.contexts[id], keys...)
	for _, key := range keys {
		before, known := x.listings[string(key)]
		x.listings[string(key)]++
		switch before {
		case 0:
			if r.Keys++; known {
				r.Returned++
			}
		case 1:
			r.Duplicates++
		}
	}
}
