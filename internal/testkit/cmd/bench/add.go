package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/internal/testkit/testswarm"
)

const (
	// A provider that has sent every key, but to too few servers, counts as done
	// after this much silence. It exceeds Kubo's time-outs for a dial and a send.
	// The silence itself is not measured.
	quietTime = 20 * time.Second
	// After this much silence, one that is short of a few keys is done too.
	stalledTime = 2 * time.Minute
	// A further column is given up if its pace after this long is hopeless.
	trialTime = 30 * time.Second
)

func measureAdd(r *run) (figures, error) {
	result, _, err := r.addUntilHeld(nil)
	return result, err
}

func (r *run) addUntilHeld(extra settings) (figures, []multihash.Multihash, error) {
	d, err := r.startEmptyDaemon(extra)
	if err != nil {
		return nil, nil, err
	}
	if err := r.swarm.Reset(); err != nil {
		return nil, nil, err
	}
	before, err := r.swarm.Traffic(testswarm.Anyone)
	if err != nil {
		return nil, nil, err
	}
	stopProfile := r.profile(d.url)
	defer stopProfile()
	start, err := d.beginMeasuring()
	if err != nil {
		return nil, nil, err
	}
	add, err := r.start("add", r.addCommand(d.repo))
	if err != nil {
		return nil, nil, err
	}
	end, traffic, err := r.awaitDelivery(d, add, start)
	if err != nil {
		return nil, nil, err
	}
	stopProfile()

	list, err := r.listDAG(d.repo, strings.TrimSpace(add.log()))
	if err != nil {
		return nil, nil, err
	}
	keys, err := parseKeys(list)
	if err != nil {
		return nil, nil, err
	}
	result := end.since(start)
	result[earlierConnections] = float64(before.OpenConnections)
	return result, keys, r.score(result, traffic, keys)
}

// awaitDelivery returns usage and traffic as of the last record that added a
// holder, or the end of the add if that came later.
func (r *run) awaitDelivery(d *daemon, add *process, start usage) (end usage, traffic testswarm.Traffic, err error) {
	want := int64(dagSize(r.size.keys))
	added := false
	err = r.await(d.process, "all blocks to be held", r.deliveryLimit(), func() (bool, error) {
		now, err := r.swarm.Traffic(testswarm.Anyone)
		if err != nil {
			return false, err
		}
		if !added || now.Pairs > traffic.Pairs {
			traffic = now
			if end, err = d.usage(); err != nil {
				return false, err
			}
		}
		select {
		case <-add.exited:
			if added = true; add.exitError != nil {
				return false, fmt.Errorf("ipfs add: %w: %s", add.exitError, add.log())
			}
		default:
		}

		spent, quiet := time.Since(start.at), time.Since(end.at)
		switch {
		case added && traffic.Keys >= want:
			return traffic.Pairs >= traffic.Keys*int64(r.holders) || quiet > quietTime, nil
		case added && traffic.Keys >= want*99/100:
			return quiet > stalledTime, nil
		case r.column.extra && spent > trialTime && float64(traffic.Keys)/float64(want) < float64(spent)/float64(r.extraLimit)/4:
			return false, fmt.Errorf("%w: too slow for the limit of %v", errUnfinished, r.extraLimit)
		}
		return false, nil
	})
	if err != nil {
		err = fmt.Errorf("%w (%d of %d keys held)", err, traffic.Keys, want)
	}
	return end, traffic, err
}

// announcedAddresses has the shapes that a dual-stack node announces. They are
// only written into records: nothing in the swarm dials a client.
var announcedAddresses = []string{
	"/ip4/127.0.0.1/tcp/4001",
	"/ip4/127.0.0.1/tcp/4002/ws",
	"/ip4/127.0.0.1/udp/4001/quic-v1",
	"/ip4/127.0.0.1/udp/4001/webrtc-direct/certhash/" + certHash,
	"/ip4/127.0.0.2/tcp/4001",
	"/ip4/127.0.0.2/tcp/4002/ws",
	"/ip4/127.0.0.2/udp/4001/quic-v1",
	"/ip4/127.0.0.3/tcp/4001",
	"/ip4/127.0.0.3/udp/4001/webrtc-direct/certhash/" + certHash,
	"/ip6/::1/tcp/4001",
	"/ip6/::1/tcp/4002/ws",
	"/ip6/::1/udp/4001/quic-v1",
	"/ip6/::1/udp/4001/webrtc-direct/certhash/" + certHash,
}

const certHash = "uEiAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"

func measureAddresses(r *run) (figures, error) {
	const sampledKeys = 10
	result, keys, err := r.addUntilHeld(settings{"Addresses.Announce": jsonList(announcedAddresses)})
	if err != nil {
		return nil, err
	}
	fewest := len(announcedAddresses)
	for _, key := range keys[max(0, len(keys)-sampledKeys):] {
		providers, err := r.swarm.FindProviders(time.Minute, key)
		if err != nil {
			return nil, err
		}
		learned := 0
		for _, address := range announcedAddresses {
			if len(providers) > 0 && slices.Contains(providers[0].Addrs, address) {
				learned++
			}
		}
		fewest = min(fewest, learned)
	}
	result[addressesLearned] = float64(fewest)
	return result, nil
}
