package check

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/sync/errgroup"

	"herald/plugin/internal/stranger"
)

const (
	// maxAddrs bounds the addresses that one router's reply can have us dial.
	maxAddrs = 24
	// parallelDials stays under the 8 connections that a node takes from one address.
	parallelDials = 6
)

var errFirewalled = errors.New("answers here, but AutoNAT could not reach it from outside")

// dial is the result of trying one address.
type dial struct {
	addr multiaddr.Multiaddr
	err  error
	took time.Duration
	// reachedFromOutside is set if it failed from here, though AutoNAT reached it. Many NAT
	// routers do not let a machine dial its own public address.
	reachedFromOutside bool
}

func isRelayed(addr multiaddr.Multiaddr) bool {
	return slices.ContainsFunc(addr, func(c multiaddr.Component) bool { return c.Code() == multiaddr.P_CIRCUIT })
}

// works leaves out relays, over which Bitswap does not run.
func (d dial) works() bool { return (d.err == nil || d.reachedFromOutside) && !isRelayed(d.addr) }

// checkDials returns the addresses over which to fetch, the best first.
func (r *run) checkDials(ctx context.Context, listings []listing) ([]multiaddr.Multiaddr, error) {
	var addrs []multiaddr.Multiaddr
	for i := range listings {
		listings[i].addrs = r.mostLikely(listings[i].addrs)
		addrs = append(addrs, listings[i].addrs...)
	}
	dials := r.dialAll(ctx, multiaddr.Unique(addrs))
	var outcomes outcomes
	for _, l := range listings {
		own := slices.DeleteFunc(slices.Clone(dials), func(d dial) bool { return !multiaddr.Contains(l.addrs, d.addr) })
		var problem *Problem
		if !slices.ContainsFunc(own, dial.works) {
			problem = r.whyUndialable(l.Router, own)
		}
		outcomes.add(l.required, problem)
	}
	problem := outcomes.problem()
	for _, d := range dials {
		r.report(d.step(problem != nil))
	}
	r.unproven("The check dialled from this machine, so it cannot show that a firewall or NAT lets others in.")
	if problem != nil && problem.Kind == "dead-address" && slices.ContainsFunc(addrs, manet.IsPublicAddr) {
		r.unproven("Some routers do not let a machine dial its own public address. Check again once AutoNAT has tried it from outside.")
	}
	if problem != nil {
		return nil, problem
	}
	return r.waysIn(slices.DeleteFunc(dials, func(d dial) bool { return !d.works() })), nil
}

// mostLikely prefers the addresses that the node has now.
func (r *run) mostLikely(addrs []multiaddr.Multiaddr) []multiaddr.Multiaddr {
	current := multiaddr.FilterAddrs(addrs, r.isCurrent)
	others := multiaddr.FilterAddrs(addrs, func(a multiaddr.Multiaddr) bool { return len(a) > 0 && !r.isCurrent(a) })
	addrs = slices.Concat(current, others)
	return addrs[:min(len(addrs), maxAddrs)]
}

// waysIn also notes how far the working addresses reach.
func (r *run) waysIn(working []dial) (ways []multiaddr.Multiaddr) {
	r.verdict.Reach = "machine"
	for _, d := range working {
		if manet.IsPublicAddr(d.addr) {
			r.verdict.Reach = "internet"
		} else if !manet.IsIPLoopback(d.addr) && r.verdict.Reach == "machine" {
			r.verdict.Reach = "local network"
		}
		if d.err == nil {
			ways = append(ways, d.addr)
		}
	}
	if len(ways) == 0 {
		return multiaddr.FilterAddrs(r.Listening, func(a multiaddr.Multiaddr) bool { return !isRelayed(a) })
	}
	return ways
}

func (r *run) dialAll(ctx context.Context, addrs []multiaddr.Multiaddr) []dial {
	dials := make([]dial, len(addrs))
	var group errgroup.Group
	group.SetLimit(parallelDials)
	for i, addr := range addrs {
		group.Go(func() error {
			began := time.Now()
			visitor, err := r.connect(ctx, addr)
			dials[i] = r.AutoNAT.correct(dial{addr: addr, err: err, took: time.Since(began)})
			if err == nil {
				_ = visitor.Close()
			}
			return nil
		})
	}
	_ = group.Wait()
	return dials
}

// correct lets the word of peers outside outweigh a dial from inside.
func (a AutoNAT) correct(d dial) dial {
	if multiaddr.Contains(a.Reachable, d.addr) {
		d.reachedFromOutside = d.err != nil
		return d
	}
	nodeIsClosed := a.Reachability == network.ReachabilityPrivate && !a.Forced && manet.IsPublicAddr(d.addr) && !isRelayed(d.addr)
	if d.err == nil && (nodeIsClosed || multiaddr.Contains(a.Unreachable, d.addr)) {
		d.err = errFirewalled
	}
	return d
}

// connect returns a new stranger that is connected at this address alone.
func (r *run) connect(ctx context.Context, addr multiaddr.Multiaddr) (*stranger.Stranger, error) {
	visitor, err := stranger.New(r.Rules)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	if err := visitor.Dial(ctx, r.ID, addr); err != nil {
		_ = visitor.Close()
		return nil, err
	}
	return visitor, nil
}

func (d dial) step(fatal bool) Step {
	step := Step{Step: "dial", Outcome: Warn, Subject: d.addr.String(), Took: d.took}
	switch {
	case d.works() && !d.reachedFromOutside:
		step.Outcome, step.Detail = OK, "connected"
		return step
	case d.reachedFromOutside:
		step.Detail = briefly(d.err) + " from here, but AutoNAT reached it from outside"
		return step
	case d.err == nil:
		step.Detail = "connected, but a relay carries no Bitswap"
	case errors.Is(d.err, stranger.ErrFiltered), errors.Is(d.err, stranger.ErrNoTransport):
		step.Outcome, step.Detail = Skip, "not dialled: "+d.err.Error()
		return step
	default:
		step.Detail = briefly(d.err)
	}
	if fatal {
		step.Outcome = Fail
	}
	return step
}

// briefly gives the root of a dial error, without the address that it repeats.
func briefly(err error) string {
	if system, ok := errors.AsType[*os.SyscallError](err); ok {
		return system.Err.Error()
	}
	if other, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok {
		return "another peer answers there: " + other.Actual.String()
	}
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return "no answer in time"
	}
	return err.Error()
}
