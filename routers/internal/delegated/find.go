package delegated

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strings"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/routers/internal/finder"
)

const (
	typeJSON   = "application/json"
	typeNDJSON = "application/x-ndjson"
	typeIPNS   = "application/vnd.ipfs.ipns-record"
)

// Providers implements finder.Finder.
func (c *Client) Providers(ctx context.Context, key cid.Cid, count int, found func(peer.AddrInfo)) error {
	more, answered := true, false
	pass := finder.Distinct(count, func() { more = false }, found)
	err := c.records(ctx, configschema.FindProviders, "providers/"+key.String(), func(info peer.AddrInfo) bool {
		answered = true
		pass(info)
		return more
	})
	if _, timedOut := errors.AsType[*finder.TimeoutError](err); answered && (timedOut || errors.Is(err, errTooLong)) {
		log.Debugf("router %q: providers of %s cut short: %v", c.config.Name, key, err)
		return nil
	}
	return err
}

// Peer implements finder.Finder.
func (c *Client) Peer(ctx context.Context, id peer.ID, found func(peer.AddrInfo)) error {
	return c.records(ctx, configschema.FindPeers, "peers/"+peer.ToCid(id).String(), func(info peer.AddrInfo) bool {
		if info.ID != id || len(info.Addrs) == 0 {
			return true
		}
		found(info)
		return false
	})
}

func (c *Client) records(ctx context.Context, method configschema.Method, path string, found func(peer.AddrInfo) bool) error {
	r := request{method: method, url: c.base.JoinPath(path), mediaType: typeNDJSON + ", " + typeJSON}
	if len(c.config.Protocols) > 0 {
		query := r.url.Query()
		query.Set("filter-protocols", strings.Join(c.config.Protocols, ","))
		// Literal commas, as other clients send them, let HTTP caches share replies.
		r.url.RawQuery = strings.ReplaceAll(query.Encode(), "%2C", ",")
	}
	var m measurement
	return c.get(ctx, r, &m, func(mediaType string, body io.Reader) error {
		if mediaType != typeNDJSON && mediaType != typeJSON {
			return c.wrongType(mediaType)
		}
		reader := recordReader{protocols: c.config.Protocols, found: func(info peer.AddrInfo) bool {
			m.results++
			return found(info)
		}}
		return reader.read(body, mediaType == typeNDJSON)
	})
}

func (c *Client) wrongType(mediaType string) error {
	return fmt.Errorf("the reply has the type %q; is the Endpoint a /routing/v1 server?", c.secrets.Quote(mediaType))
}

// get hands the reply to read, unless it says that there is nothing.
func (c *Client) get(caller context.Context, r request, m *measurement, read func(mediaType string, body io.Reader) error) error {
	ctx, cancel := finder.WithTimeout(caller, c.config.Timeout)
	defer cancel()
	defer c.record(r.method, m)
	response, err := c.doMeasured(ctx, r, m)
	switch {
	case hasStatus(err, http.StatusNotFound) || searchedInVain(err):
		return nil
	case unsupported(err) || hasStatus(err, http.StatusBadRequest): // the specification's "unknown path"
		return &finder.UnsupportedError{Cause: err}
	case err != nil:
		return err
	}
	defer response.Body.Close()
	body := bufio.NewReader(response.Body)
	if _, err := body.Peek(1); errors.Is(err, io.EOF) || err != nil && ctx.Err() != nil && caller.Err() == nil {
		return nil // the server is up, and has found nothing in the time allowed
	}
	mediaType, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type")) // read refuses ""
	if err = read(mediaType, body); err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// Values implements finder.Finder.
func (c *Client) Values(ctx context.Context, query finder.Query, found func([]byte)) error {
	var options routing.Options
	if err := options.Apply(query.Options...); err != nil {
		return err
	}
	name, err := ipns.NameFromRoutingKey([]byte(query.Key))
	if err != nil || options.Offline {
		return routing.ErrNotSupported
	}
	r := request{method: configschema.GetIPNS, url: c.base.JoinPath("ipns", name.String()), mediaType: typeIPNS}
	var m measurement
	return c.get(ctx, r, &m, func(mediaType string, body io.Reader) error {
		if mediaType != typeIPNS {
			return nil // how the specification says "no record"
		}
		value, err := io.ReadAll(io.LimitReader(body, int64(ipns.MaxRecordSize)+1))
		if err != nil {
			return fmt.Errorf("reading the reply: %w", err)
		}
		record, err := ipns.UnmarshalRecord(value)
		if err == nil {
			err = ipns.ValidateWithName(record, name)
		}
		switch {
		case err == nil:
			m.results++
			found(value)
		case !errors.Is(err, ipns.ErrExpiredRecord):
			return fmt.Errorf("returned an invalid record: %w", err)
		}
		return nil
	})
}

// PutValue publishes an IPNS record, and abstains from other values.
func (c *Client) PutValue(ctx context.Context, key string, value []byte, _ ...routing.Option) error {
	name, err := ipns.NameFromRoutingKey([]byte(key))
	if err != nil {
		return routing.ErrNotSupported
	}
	if _, err := ipns.UnmarshalRecord(value); err != nil {
		return err
	}
	ctx, cancel := finder.WithTimeout(ctx, c.config.Timeout)
	defer cancel()
	var m measurement
	defer c.record(configschema.PutIPNS, &m)
	response, err := c.doMeasured(ctx, request{configschema.PutIPNS, c.base.JoinPath("ipns", name.String()), typeIPNS, value}, &m)
	if unsupported(err) || hasStatus(err, http.StatusBadRequest) && c.lacksIPNS(ctx) {
		return &finder.UnsupportedError{Cause: err}
	}
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if strings.HasPrefix(response.Header.Get("Content-Type"), "text/html") && response.ContentLength != 0 {
		return c.wrongType("text/html") // a web site that answers every path
	}
	c.tookRecord.Store(true)
	return nil
}

// unusedName is the IPNS name of an Ed25519 key that is all zeros.
var unusedName = ipns.NameFromPeer(peer.ID("\x00\x24\x08\x01\x12\x20" + strings.Repeat("\x00", 32)))

// lacksIPNS tells the two meanings of a 400 apart. If it is about the path and not
// about the record, a look-up of another name gets it too.
func (c *Client) lacksIPNS(ctx context.Context) bool {
	query := finder.Query{Key: string(unusedName.RoutingKey())}
	return !c.tookRecord.Load() && hasStatus(c.Values(ctx, query, func([]byte) {}), http.StatusBadRequest)
}
