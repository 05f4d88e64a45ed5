// Package check follows a stranger's way to a block of this node, and names the
// first thing that would stop it. The verdict rests on what a second host
// achieves; the config and the provider's state only explain a failure.
package check

import (
	"context"
	"errors"
	"time"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"herald/plugin/internal/stranger"
	"herald/provider"
)

const (
	// lookupTimeout is boxo's limit for a search for providers.
	lookupTimeout = 30 * time.Second
	// dialTimeout is go-libp2p's.
	dialTimeout  = 15 * time.Second
	fetchTimeout = 20 * time.Second
)

// Node is the node to check.
type Node struct {
	ID    peer.ID
	Rules stranger.Rules
	// Addrs are those that it announces now, and Listening those of its sockets.
	Addrs, Listening []multiaddr.Multiaddr
	Addresses        config.Addresses
	AutoNAT          AutoNAT
	// ServesBitswap is false if it was started with Bitswap.ServerEnabled off.
	ServesBitswap bool

	Blocks blockstore.Blockstore
	// Stored is provider.Sources.Stored.
	Stored func(context.Context, cid.Cid) error
	// Resolve returns the block at the end of a path, and fetches nothing.
	Resolve func(context.Context, path.ImmutablePath) (cid.Cid, error)

	// Destinations are where it announces, and NameRouters where names are kept.
	Destinations, NameRouters []Router
	// NotProviding is set if it announces nothing.
	NotProviding *Problem
	// Standing returns where a block stands with each destination, by name.
	Standing func(context.Context, cid.Cid) (map[string]Standing, error)

	// Published returns the node's own last record for a name, or nil.
	Published func(context.Context, ipns.Name) (*ipns.Record, error)
	DNSLink   namesys.Resolver
}

// Standing is the provider's word on one block and one destination.
type Standing struct {
	// State is empty under the legacy provider.
	State provider.State
	// Trouble is what keeps the block, or the whole destination, from going out.
	Trouble string
	// LeftOut is set if the block is not to go to the destination.
	LeftOut *Problem
}

func (s Standing) covered() bool { return s.LeftOut == nil }

// AutoNAT is what other peers found when they dialled the node.
type AutoNAT struct {
	Reachability           network.Reachability
	Reachable, Unreachable []multiaddr.Multiaddr
	// Forced tells that Reachability is the config's word, and not the peers'.
	Forced bool
}

// run is one check.
type run struct {
	Node
	report  func(Step)
	verdict Verdict
	clients map[string]*stranger.Client
}

// Run checks a path, and with recursive a sample of the DAG under it. It calls
// report for each step as it ends. An error means that there is no verdict.
func Run(ctx context.Context, node Node, target path.Path, recursive bool, report func(Step)) (*Verdict, error) {
	r := &run{Node: node, report: report, clients: map[string]*stranger.Client{}}
	defer func() {
		for _, client := range r.clients {
			_ = client.Close()
		}
	}()
	err := r.follow(ctx, target, recursive)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	problem, diagnosed := errors.AsType[*Problem](err)
	if err != nil && !diagnosed {
		return nil, err
	}
	r.verdict.Retrievable, r.verdict.Problem, r.verdict.AutoNAT = err == nil, problem, node.AutoNAT.Reachability.String()
	if node.AutoNAT.Forced {
		r.unproven("Internal.Libp2pForceReachability has set AutoNAT's verdict.")
	}
	return &r.verdict, nil
}

func (r *run) follow(ctx context.Context, target path.Path, recursive bool) error {
	resolved, err := r.resolveNames(ctx, target)
	if err != nil {
		return err
	}
	root := resolved.RootCid()
	r.verdict.Cid = root.String()
	below, err := r.checkStored(ctx, resolved, recursive)
	if err != nil {
		return err
	}
	// A stranger looks up the first block that it lacks, and asks its provider for the rest.
	blocks := withoutIdentity(append([]cid.Cid{root}, below...))
	if len(blocks) == 0 {
		return nil
	}
	listings, err := r.checkListed(ctx, blocks[0])
	if err != nil {
		return err
	}
	way, err := r.checkDials(ctx, listings)
	if err != nil {
		return err
	}
	if err := r.checkFetch(ctx, way, blocks); err != nil {
		return err
	}
	return r.checkSampleListed(ctx, listings, blocks[1:])
}

func isIdentity(block cid.Cid) bool { return block.Prefix().MhType == multihash.IDENTITY }

func withoutIdentity(blocks []cid.Cid) (rest []cid.Cid) {
	seen := cid.NewSet()
	for _, block := range blocks {
		if !isIdentity(block) && seen.Visit(block) {
			rest = append(rest, block)
		}
	}
	return rest
}
