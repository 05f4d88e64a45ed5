package fxgraph

import (
	"herald/plugin/internal/online"
	"herald/plugin/internal/stockcount"
	"herald/routers"
)

// newDestinations is the one place that turns a node's routing into destinations.
func newDestinations(n *online.Node, dhts builtinDHTs, tree *routers.Tree, counts *stockcount.Counts) (online.Destinations, error) {
	if tree != nil {
		return treeDestinations(tree), nil
	}
	if n == nil || !n.Sweep || n.Dual == nil {
		return nil, nil
	}
	// The accelerated client needs no case of its own: Kubo runs the dual DHT
	// beside it, and the peer map does for providing what its crawl would.
	return counts.WrapDestinations(append(
		dhts.WAN.Destinations(online.WAN, n.WANIsMandatory),
		dhts.LAN.Destinations(online.LAN, func() bool { return !n.WANIsMandatory() })...,
	)), nil
}
