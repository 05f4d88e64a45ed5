package check

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multiaddr"

	"herald/provider"
)

// listing is a destination that names this node as a provider.
type listing struct {
	Router
	// required is false if a stranger who fails here has another way.
	required bool
	addrs    []multiaddr.Multiaddr
}

// checkListed returns at least one listing, each with addresses. Every mandatory
// destination that is to have the block must be among them, since a stranger may
// know only that one.
func (r *run) checkListed(ctx context.Context, block cid.Cid) ([]listing, error) {
	standings, err := r.checkCovered(ctx, block)
	if err != nil {
		return nil, err
	}
	coveredSomewhere := slices.ContainsFunc(r.Destinations, func(d Router) bool { return standings[d.Name].covered() })
	var listings []listing
	var outcomes outcomes
	for _, d := range r.Destinations {
		standing := standings[d.Name]
		if d.unused() || coveredSomewhere && !standing.covered() {
			continue
		}
		l := listing{Router: d, required: d.Mandatory}
		problem := r.checkDestination(ctx, &l, block, standing)
		if outcomes.add(l.required, problem); problem == nil {
			listings = append(listings, l)
		}
	}
	if problem := outcomes.problem(); problem != nil {
		return nil, problem
	}
	if len(listings) == 0 {
		return nil, cmp.Or(r.NotProviding, noServers("any DHT"))
	}
	return listings, nil
}

// outcomes sums up one step over all destinations.
type outcomes struct {
	required, optional *Problem
	passed             bool
}

func (o *outcomes) add(required bool, problem *Problem) {
	switch {
	case problem == nil:
		o.passed = true
	case required:
		o.required = cmp.Or(o.required, problem)
	default:
		o.optional = cmp.Or(o.optional, problem)
	}
}

func (o *outcomes) problem() *Problem {
	if o.passed {
		return o.required
	}
	return cmp.Or(o.required, o.optional)
}

// checkCovered only warns: a record outlives its place in the strategy.
func (r *run) checkCovered(ctx context.Context, block cid.Cid) (map[string]Standing, error) {
	step := r.begin("covered")
	if r.NotProviding != nil {
		step.end(Warn, "", "%s", r.NotProviding.Cause)
		return nil, nil
	}
	standings, err := r.Standing(ctx, block)
	if err != nil {
		return nil, fmt.Errorf("reading what Provide.Strategy covers: %w", err)
	}
	var without []string
	for _, d := range r.Destinations {
		if !standings[d.Name].covered() {
			without = append(without, d.Name)
		}
	}
	switch len(without) {
	case 0:
		step.end(OK, "", "this node announces it")
	case len(r.Destinations):
		step.end(Warn, "", "this node does not announce it, so any record will expire")
	default:
		step.end(OK, "", "this node announces it, but not to %s", strings.Join(without, ", "))
	}
	return standings, nil
}

func (l listing) failure() Outcome {
	if l.required {
		return Fail
	}
	return Warn
}

func (r *run) checkDestination(ctx context.Context, l *listing, block cid.Cid, standing Standing) *Problem {
	step := r.begin("listed")
	record, err := r.findSelf(ctx, l.Router, block)
	switch {
	case errors.Is(err, errCannotAsk) && standing.State == provider.StateProvided && standing.Trouble == "":
		step.end(Warn, l.Name, "cannot be asked, but has confirmed the announcement")
		r.unproven("%s cannot be asked whether it lists this node. Its confirmation, and the node's present addresses, stood in for an answer.", l.Name)
		record.addrs = r.Addrs
	case errors.Is(err, errCannotAsk):
		step.end(l.failure(), l.Name, "cannot be asked, and has not confirmed the announcement")
		return r.whyUnlisted(l.Router, standing, err)
	case err != nil:
		step.end(l.failure(), l.Name, "%v", err)
		return r.whyUnlisted(l.Router, standing, err)
	case !record.listed:
		step.end(l.failure(), l.Name, "does not list this node (other providers: %d)", record.others)
		return r.whyUnlisted(l.Router, standing, nil)
	default:
		step.end(OK, l.Name, "lists this node as a provider")
	}

	step, l.addrs = r.begin("addrs"), record.addrs
	// A client looks the node up when the record's addresses are missing or dead.
	if !slices.ContainsFunc(l.addrs, r.isCurrent) {
		l.addrs = multiaddr.Unique(slices.Concat(l.addrs, r.findAddrs(ctx, l.Router)))
	}
	if len(l.addrs) == 0 {
		step.end(l.failure(), l.Name, "has no address for this node")
		return cmp.Or(r.whyNoAddrs(l.Router), staleRecord(l.Name, "no address"))
	}
	step.end(OK, l.Name, "has %s for this node", countAddrs(len(l.addrs)))
	return nil
}

func countAddrs(n int) string {
	if n == 1 {
		return "1 address"
	}
	return fmt.Sprintf("%d addresses", n)
}

func (r *run) isCurrent(addr multiaddr.Multiaddr) bool { return multiaddr.Contains(r.Addrs, addr) }

// checkSampleListed only warns: who has found the root asks its provider for the rest.
func (r *run) checkSampleListed(ctx context.Context, listings []listing, sample []cid.Cid) error {
	for _, l := range listings {
		if len(sample) == 0 || l.DHT == nil && l.Client == nil {
			continue
		}
		step, listed := r.begin("listed"), 0
		// All of the sample gets the time of two look-ups.
		bounded, cancel := context.WithTimeout(ctx, 2*lookupTimeout)
		for _, block := range sample {
			if record, _ := r.findSelf(bounded, l.Router, block); record.listed {
				listed++
			}
		}
		cancel()
		if listed == len(sample) {
			step.end(OK, l.Name, "lists %d of %d blocks below the root", listed, len(sample))
		} else {
			step.end(Warn, l.Name, "lists %d of %d blocks below the root; the others can be fetched only by way of the root", listed, len(sample))
		}
	}
	return ctx.Err()
}
