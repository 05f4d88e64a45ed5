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

type advertisement struct {
	schema.Advertisement
	id cid.Cid
	// withdrawn is set if a later advertisement removes the context.
	withdrawn bool
}

// Sync ingests a publisher's chain up to its signed head, as an indexer does
// when it polls.
func (x *Indexer) Sync(ctx context.Context, publisher peer.AddrInfo) error {
	return x.syncTo(ctx, publisher, cid.Undef)
}

func (x *Indexer) syncTo(ctx context.Context, publisher peer.AddrInfo, head cid.Cid) error {
	x.syncMu.Lock()
	defer x.syncMu.Unlock()
	err := x.sync(ctx, publisher, head)
	if _, violated := errors.AsType[violation](err); violated || errors.Is(err, ipnisync.ErrMalformed) {
		x.update(func(r *Report) { r.Violations = append(r.Violations, err.Error()) })
	}
	return err
}

func (x *Indexer) sync(ctx context.Context, publisher peer.AddrInfo, head cid.Cid) error {
	report := x.Report()
	if x.seen[head] || report.Blocked {
		return nil
	}
	head, err := x.subscriber.SyncAdChain(ctx, publisher,
		dagsync.WithAdsResync(true), dagsync.WithHeadAdCid(head), dagsync.WithStopAdCid(report.Head))
	if err != nil {
		return err
	}
	if x.silentDays = 0; x.seen[head] {
		x.update(func(r *Report) { r.Delisted = false })
		return nil
	}
	x.seen[head] = true
	ads, err := x.unprocessed(head, publisher.ID)
	if err != nil {
		return err
	}
	for _, ad := range slices.Backward(ads) {
		if err := x.register(publisher, ads[0].Addresses); err != nil {
			return err
		}
		if err := x.ingest(ctx, publisher, ad); err != nil {
			return err
		}
	}
	return nil
}

// unprocessed returns the advertisements from head back to a processed one.
func (x *Indexer) unprocessed(head cid.Cid, publisher peer.ID) (ads []advertisement, err error) {
	withdrawn, id := map[string]bool{}, head
	for id.Defined() && !x.processed[id] {
		ad, err := schema.BytesToAdvertisement(id, x.block(id))
		if err == nil {
			err = verify(ad, publisher)
		}
		if err != nil {
			return nil, violation{fmt.Errorf("advertisement %s: %w", id, err)}
		}
		ads = append(ads, advertisement{ad, id, !ad.IsRm && withdrawn[string(ad.ContextID)]})
		if id = ad.PreviousCid(); ad.IsRm {
			withdrawn[string(ad.ContextID)] = true
		}
	}
	x.update(func(r *Report) {
		if r.Head.Defined() && id != r.Head {
			r.NewChains++
		}
	})
	for id.Defined() && x.block(id) != nil { // these were fetched in vain
		id = x.discardAd(id)
	}
	return ads, nil
}

// discardAd drops an advertisement's block, and returns the one before it.
func (x *Indexer) discardAd(id cid.Cid) cid.Cid {
	ad, _ := schema.BytesToAdvertisement(id, x.block(id))
	delete(x.blocks.Bag, id.KeyString())
	return ad.PreviousCid()
}

func (x *Indexer) ingest(ctx context.Context, publisher peer.AddrInfo, ad advertisement) error {
	var keys []multihash.Multihash
	var size int
	if ad.Entries != schema.NoEntries && !ad.withdrawn {
		if x.breakingOff.Load() {
			return errors.New("the ingest broke off")
		}
		var err error
		if keys, size, err = x.fetchEntries(ctx, publisher, ad.Entries); errors.Is(err, ipld.ErrNotExists{}) {
			x.missing[string(ad.ContextID)] = true
		} else if err != nil {
			return err
		}
	}
	if ad.IsRm {
		delete(x.missing, string(ad.ContextID))
	}
	x.update(func(r *Report) {
		r.Head, r.Addrs, r.Missing = ad.id, ad.Addresses, len(x.missing)
		r.Ads++
		r.Bytes += size + len(x.block(ad.id))
		x.apply(r, ad.Advertisement, keys)
	})
	x.processed[ad.id] = true
	x.discardAd(ad.id)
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

func (x *Indexer) fetchEntries(ctx context.Context, publisher peer.AddrInfo, entries ipld.Link) (keys []multihash.Multihash, size int, err error) {
	if err := x.subscriber.SyncEntries(ctx, publisher, entries.(cidlink.Link).Cid); err != nil {
		return nil, 0, err
	}
	for next, chunks := entries, 1; next != nil; chunks++ {
		id := next.(cidlink.Link).Cid
		chunk, err := schema.BytesToEntryChunk(id, x.block(id))
		if err != nil || chunks > maxChunks {
			return nil, 0, violation{errors.Join(fmt.Errorf("chunk %d of an advertisement is not valid", chunks), err)}
		}
		keys, size, next = append(keys, chunk.Entries...), size+len(x.block(id)), chunk.Next
		delete(x.blocks.Bag, id.KeyString())
	}
	return keys, size, nil
}

// apply is called with mu held.
func (x *Indexer) apply(r *Report, ad schema.Advertisement, keys []multihash.Multihash) {
	id := string(ad.ContextID)
	if ad.IsRm {
		r.Removals++
		for key := range x.contexts[id] {
			x.listings[key]--
			switch x.listings[key] {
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
	if x.contexts[id] == nil {
		x.contexts[id] = map[string]bool{}
	}
	for _, key := range keys {
		if x.contexts[id][string(key)] {
			continue
		}
		x.contexts[id][string(key)] = true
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
