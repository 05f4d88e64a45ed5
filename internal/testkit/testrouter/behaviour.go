package testrouter

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ipfs/go-cid"
)

// Behaviour says how requests are answered. The zero value is healthy.
type Behaviour struct {
	// Status, if set, is the answer to every request, with RetryAfter as a header.
	Status     int
	RetryAfter string
	// Delay comes before each answer.
	Delay time.Duration
	// TTL is returned for announcements; 0 returns what was asked for.
	TTL time.Duration
	// Authorization, if set, is required.
	Authorization string
	// Refuse limits Status to the requests that hold one of these CIDs or IPNS
	// names. Any CID of the same multihash matches.
	Refuse []cid.Cid
	// Only limits Status to the requests whose verb and operation begin with one
	// of these, such as "PUT", "PUT providers" or "GET ipns".
	Only []string
	// EmptyReceipt confirms announcements with 200 and no body.
	EmptyReceipt bool
}

// parseBehaviour reads what is left out as zero.
func parseBehaviour(query url.Values) (Behaviour, error) {
	b := Behaviour{
		RetryAfter: query.Get("retry-after"), Authorization: query.Get("authorization"),
		Only: query["only"], EmptyReceipt: query.Has("empty-receipt"),
	}
	b.Status, _ = strconv.Atoi(query.Get("status"))
	b.Delay, _ = time.ParseDuration(query.Get("delay"))
	b.TTL, _ = time.ParseDuration(query.Get("ttl"))
	for _, text := range query["refuse"] {
		key, err := cid.Decode(text)
		if err != nil {
			return b, err
		}
		b.Refuse = append(b.Refuse, key)
	}
	return b, nil
}

// fails tells whether Status is the answer to a request.
func (b Behaviour) fails(r *http.Request) bool {
	asked := func(prefix string) bool { return strings.HasPrefix(operation(r), prefix) }
	if b.Status == 0 || len(b.Only) > 0 && !slices.ContainsFunc(b.Only, asked) {
		return false
	}
	return len(b.Refuse) == 0 || slices.ContainsFunc(keysOf(r), func(key cid.Cid) bool {
		return slices.ContainsFunc(b.Refuse, func(refused cid.Cid) bool { return bytes.Equal(refused.Hash(), key.Hash()) })
	})
}

// operation is a request's verb and what follows /routing/v1, as in "GET peers".
func operation(r *http.Request) string {
	_, rest, _ := strings.Cut(r.URL.Path, "/routing/v1/")
	name, _, _ := strings.Cut(rest, "/")
	return r.Method + " " + name
}

// keysOf returns the CIDs in a request's path or body, and leaves the body readable.
func keysOf(r *http.Request) []cid.Cid {
	if key, err := cid.Decode(path.Base(r.URL.Path)); err == nil {
		return []cid.Cid{key}
	}
	body, _ := io.ReadAll(r.Body) // boxo's server refuses what is cut short or malformed
	r.Body = io.NopCloser(bytes.NewReader(body))
	var announcement struct {
		Providers []struct{ Payload struct{ Keys []string } }
	}
	_ = json.Unmarshal(body, &announcement)
	var keys []cid.Cid
	for _, provider := range announcement.Providers {
		for _, text := range provider.Payload.Keys {
			if key, err := cid.Decode(text); err == nil {
				keys = append(keys, key)
			}
		}
	}
	return keys
}
