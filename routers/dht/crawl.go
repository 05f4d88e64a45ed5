package dht

import (
	"bytes"
	"context"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p-kad-dht/crawler"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p-kbucket/peerdiversity"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"herald/internal/signal"
)

// The accelerated client is built on kad-dht's crawler and not on its FullRT,
// which speaks only Amino's protocol and takes no filters. These are FullRT's figures.
const (
	crawlInterval    = time.Hour
	crawlParallelism = 200
)

// crawlPoll is how soon the first crawl follows the first server.
const crawlPoll = 250 * time.Millisecond

// atlas is every server that the last crawl reached. The zero value is empty.
type atlas struct {
	mu      sync.RWMutex
	entries []atlasEntry // in keyspace order
}

type atlasEntry struct {
	position kbucket.ID
	info     peer.AddrInfo
}

func (a *atlas) replace(entries []atlasEntry) {
	slices.SortFunc(entries, func(x, y atlasEntry) int { return bytes.Compare(x.position, y.position) })
	a.mu.Lock()
	defer a.mu.Unlock()
	a.entries = entries
}

func (a *atlas) size() int {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return len(a.entries)
}

func (a *atlas) forget(id peer.ID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.entries = slices.DeleteFunc(a.entries, func(e atlasEntry) bool { return e.info.ID == id })
}

// around returns at least the count closest servers, or all, closest first.
func (a *atlas) around(target kbucket.ID, count int) []atlasEntry {
	bit := func(position kbucket.ID, at int) bool { return position[at/8]&(0x80>>(at%8)) != 0 }
	a.mu.RLock()
	// They all lie under the longest prefix of the target that has enough servers.
	span := a.entries
	for depth := range 8 * len(target) {
		split := sort.Search(len(span), func(i int) bool { return bit(span[i].position, depth) })
		half := span[:split]
		if bit(target, depth) {
			half = span[split:]
		}
		if len(half) < count {
			break
		}
		span = half
	}
	span = slices.Clone(span)
	a.mu.RUnlock()
	slices.SortFunc(span, func(x, y atlasEntry) int {
		return bytes.Compare(kbucket.Xor(x.position, target), kbucket.Xor(y.position, target))
	})
	return span
}

// crawledClosest returns up to count servers, ready to be dialed.
func (r *router) crawledClosest(key string, count int) (ids []peer.ID) {
	if !r.accelerated {
		return nil
	}
	crowds := map[peerdiversity.PeerIPGroupKey]int{}
	for _, entry := range r.atlas.around(kbucket.ConvertKey(key), 2*count) {
		groups := r.ipGroups(entry.info)
		if slices.ContainsFunc(groups, func(group peerdiversity.PeerIPGroupKey) bool { return crowds[group] >= r.maxPerGroup }) {
			continue
		}
		for _, group := range groups {
			crowds[group]++
		}
		r.noteAddrs(entry.info)
		if ids = append(ids, entry.info.ID); len(ids) == count {
			break
		}
	}
	return ids
}

// keepCrawling crawls each hour, and sooner once it has lost half of the servers.
// Until the first crawl ends, look-ups walk the DHT as usual.
func (r *router) keepCrawling(ctx context.Context) {
	var crawled time.Time
	found := 0
	for pause := time.Duration(0); signal.Sleep(ctx, pause); pause = crawlPoll {
		age := time.Since(crawled)
		due := age >= crawlInterval || age >= lastRedial && 2*r.atlas.size() <= found
		if !due || r.kad.RoutingTable().Size() == 0 {
			continue
		}
		entries, err := r.crawl(ctx)
		if err != nil {
			log.Errorf("router %q cannot crawl %s: %v", r.name, r.protocol, err)
		}
		crawled, found = time.Now(), len(entries)
		r.atlas.replace(entries)
	}
}

func (r *router) crawl(ctx context.Context) (entries []atlasEntry, err error) {
	spider, err := crawler.NewDefaultCrawler(r.kad.Host(), crawler.WithProtocols([]protocol.ID{r.protocol}), crawler.WithParallelism(crawlParallelism))
	if err != nil {
		return nil, err
	}
	var seeds []*peer.AddrInfo
	for _, id := range r.kad.RoutingTable().ListPeers() {
		seeds = append(seeds, &peer.AddrInfo{ID: id})
	}
	// The crawler reports from one goroutine.
	spider.Run(ctx, seeds, func(id peer.ID, _ []*peer.AddrInfo) {
		if r.inScope(id) {
			entries = append(entries, atlasEntry{kbucket.ConvertPeerID(id), r.env.Host.Peerstore().PeerInfo(id)})
		}
	}, nil)
	return entries, nil
}
