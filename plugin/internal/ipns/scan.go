package ipns

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/keystore"
	"github.com/ipfs/boxo/namesys"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
)

// scan gives each name a slot. A new one is due at the first slot since the last
// scan, which may have passed: it can have been published right after that scan.
func (r *Republisher) scan(ctx context.Context) {
	previous, began := r.scanned, time.Now()
	r.scanned = now()
	subjects, err := r.subjects(ctx)
	slots := map[ipns.Name]*slot{}
	if err != nil && ctx.Err() == nil {
		r.trouble.note(err)
		maps.Copy(slots, r.slots) // a name that could not be read is not gone
	}
	for name, subject := range subjects {
		s := r.slots[name]
		if s == nil {
			if s = (&slot{due: r.scanned}); !previous.IsZero() {
				s.due = r.slotAfter(subject.region, previous)
			}
		}
		s.subject, slots[name] = subject, s
	}
	// A delivery that was under way may have subscribed to a name after its removal.
	for name, s := range r.slots {
		if s.followed && slots[name] == nil {
			r.release(name)
		}
	}
	r.slots = slots
	for _, s := range r.senders {
		s.drop(func(d *delivery) bool { return slots[d.name] == nil && d.queued.Before(began) })
	}
}

// subjects returns the names that can be read, along with the failures. A followed
// name whose key has come into the keystore is the node's own once it is published.
func (r *Republisher) subjects(ctx context.Context) (map[ipns.Name]subject, error) {
	subjects := map[ipns.Name]subject{}
	owners, failure := r.owners()
	for _, own := range owners {
		subjects[own.name] = own
	}
	all, err := r.config.Follows.List(ctx)
	for _, followed := range all {
		name, unreadable := ipns.NameFromString(followed.Name)
		if unreadable != nil {
			continue
		}
		if followed.State == StateDenied {
			r.release(name)
			continue
		}
		if _, hasKey := subjects[name]; hasKey {
			if published, _ := r.config.Records.Has(ctx, namesys.IpnsDsKey(name)); published {
				continue
			}
		}
		subjects[name] = followedSubject(name)
	}
	if err == nil {
		r.warnOfEnds(summarize(all))
	}
	return subjects, errors.Join(failure, err)
}

func (r *Republisher) warnOfEnds(f Following) {
	if f.Ending+f.Expired > r.lapsing {
		log.Errorf("of the followed IPNS names, %d end within %s and %d have expired; only their owners can extend them, see `ipfs name follow ls`",
			f.Ending, EndingWithin, f.Expired)
	}
	r.lapsing = f.Ending + f.Expired
}

// owners returns the names of the keys that can be read, along with the first failure.
func (r *Republisher) owners() (owners []subject, failure error) {
	aliases, failure := r.config.Keystore.List()
	for _, alias := range append(aliases, "") {
		if _, own, err := r.key(alias); err == nil {
			owners = append(owners, own)
		} else if failure == nil && !errors.Is(err, keystore.ErrNoSuchKey) {
			failure = err
		}
	}
	return owners, failure
}

// ownNames are those of the node's keys that have been published.
func (r *Republisher) ownNames(ctx context.Context) (map[ipns.Name]bool, error) {
	names := map[ipns.Name]bool{}
	owners, _ := r.owners() // scans report the keys that cannot be read
	for _, own := range owners {
		if published, err := r.config.Records.Has(ctx, namesys.IpnsDsKey(own.name)); err != nil {
			return nil, err
		} else if published {
			names[own.name] = true
		}
	}
	return names, nil
}

func (r *Republisher) key(alias string) (key crypto.PrivKey, own subject, err error) {
	if key = r.config.Self; alias != "" {
		if key, err = r.config.Keystore.Get(alias); err != nil {
			return nil, subject{}, fmt.Errorf("reading key %q: %w", alias, err)
		}
	}
	id, err := peer.IDFromPrivateKey(key)
	own = newSubject(ipns.NameFromPeer(id))
	own.alias = alias
	return key, own, err
}
