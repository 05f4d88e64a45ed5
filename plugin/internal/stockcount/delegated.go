package stockcount

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"sync"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/routing/http/contentrouter"
	"github.com/ipfs/boxo/routing/http/types"
	"github.com/ipfs/boxo/routing/http/types/iter"
	"github.com/ipfs/go-cid"
	irouting "github.com/ipfs/kubo/routing"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/internal/putwatch"
	"herald/plugin/internal/kubocompat"
)

// countedClient sits under boxo's content router, which swallows most errors.
type countedClient struct {
	contentrouter.Client
	host   string
	meters meters
}

// watchDelegated changes one delegated router in place. Its methods are either
// switched off or share one client.
func (c *Counts) watchDelegated(composer *irouting.Composer) {
	for method, router := range map[configschema.Method]routing.Routing{
		configschema.FindProviders: composer.FindProvidersRouter, configschema.FindPeers: composer.FindPeersRouter,
		configschema.GetIPNS: composer.GetValueRouter, configschema.PutIPNS: composer.PutValueRouter,
	} {
		client, ok := kubocompat.DelegatedClient(router)
		if !ok {
			continue
		}
		counted, ok := (*client).(countedClient)
		if !ok {
			counted = countedClient{Client: *client, meters: meters{}}
		}
		if endpoint, ok := kubocompat.DelegatedEndpoint(counted.Client); ok {
			counted.host = hostOf(endpoint)
			counted.meters[method] = c.meter("http", counted.host, method)
			*client = counted
		}
	}
}

// HostOf returns the name under which one method of a delegated router is counted.
// It is false for a method that is switched off.
func HostOf(method routing.Routing) (string, bool) {
	client, ok := kubocompat.DelegatedClient(method)
	if !ok {
		return "", false
	}
	counted, ok := (*client).(countedClient)
	return counted.host, ok
}

func hostOf(endpoint string) string {
	if parsed, err := url.Parse(endpoint); err == nil {
		return parsed.Host
	}
	return configschema.Redact(endpoint)
}

func (c countedClient) FindProviders(ctx context.Context, key cid.Cid) (iter.ResultIter[types.Record], error) {
	end := begin(ctx, c.meters[configschema.FindProviders])
	records, err := c.Client.FindProviders(ctx, key)
	return watch(records, err, end)
}

func (c countedClient) FindPeers(ctx context.Context, id peer.ID) (iter.ResultIter[*types.PeerRecord], error) {
	end := begin(ctx, c.meters[configschema.FindPeers])
	records, err := c.Client.FindPeers(ctx, id)
	return watch(records, err, end)
}

func (c countedClient) GetIPNS(ctx context.Context, name ipns.Name) (*ipns.Record, error) {
	end := begin(ctx, c.meters[configschema.GetIPNS])
	record, err := c.Client.GetIPNS(ctx, name)
	end(err)
	return record, err
}

func (c countedClient) PutIPNS(ctx context.Context, name ipns.Name, record *ipns.Record) error {
	end := begin(ctx, c.meters[configschema.PutIPNS])
	err := c.Client.PutIPNS(ctx, name, record)
	end(err)
	putwatch.Report(putwatch.To(ctx, c.host), err)
	return err
}

// watchedRecords ends a call when it is closed. The call failed if it met an
// error and no good record.
type watchedRecords[T types.Record] struct {
	iter.ResultIter[T]
	end func()

	current  iter.Result[T]
	answered bool
	failure  error
}

func watch[T types.Record](records iter.ResultIter[T], err error, end func(error)) (iter.ResultIter[T], error) {
	if err != nil {
		end(err)
		return nil, err
	}
	w := &watchedRecords[T]{ResultIter: records}
	w.end = sync.OnceFunc(func() {
		if w.answered {
			w.failure = nil
		}
		end(w.failure)
	})
	return w, nil
}

var errNoID = errors.New("a record has no peer ID")

func (w *watchedRecords[T]) Next() bool {
	if !w.ResultIter.Next() {
		return false
	}
	if w.current = w.ResultIter.Val(); w.current.Err == nil && lacksID(w.current.Val) {
		w.current.Err = errNoID // boxo's content router would panic
	}
	w.answered, w.failure = w.answered || w.current.Err == nil, cmp.Or(w.failure, w.current.Err)
	return true
}

func (w *watchedRecords[T]) Val() iter.Result[T] { return w.current }

func (w *watchedRecords[T]) Close() error {
	w.end()
	return w.ResultIter.Close()
}

func lacksID(record types.Record) bool {
	switch record := record.(type) {
	case *types.PeerRecord:
		return record == nil || record.ID == nil
	case *types.BitswapRecord: //nolint:staticcheck // servers still send it
		return record == nil || record.ID == nil
	}
	return record == nil
}
