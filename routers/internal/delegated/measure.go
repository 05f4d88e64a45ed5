package delegated

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/ipfs/boxo/routing/http/client"
	"go.opencensus.io/stats"
	"go.opencensus.io/stats/view"
	"go.opencensus.io/tag"

	"herald/configschema"
	"herald/routers/internal/finder"
)

// This file feeds the routing_http_client_* metrics of boxo's client, under its
// names and labels, so that a dashboard made for stock keeps its data.

// A view shows no metric until it has data.
var errViews = view.Register(client.OpenCensusViews...)

var operations = map[configschema.Method]string{
	configschema.FindProviders: "FindProviders",
	configschema.FindPeers:     "FindPeers",
	configschema.GetIPNS:       "GetIPNS",
	configschema.PutIPNS:       "PutIPNS",
}

// measurement is one call, with its retries.
type measurement struct {
	latency time.Duration
	status  int
	failure error
	results int
}

// doMeasured is do, for a call that ends with record.
func (c *Client) doMeasured(ctx context.Context, r request, m *measurement) (*http.Response, error) {
	began := time.Now()
	response, err := c.do(ctx, r)
	m.latency, m.failure = time.Since(began), err
	if refusal, ok := errors.AsType[*statusError](err); ok {
		m.status = refusal.code
	} else if err == nil {
		m.status = response.StatusCode
	}
	return response, err
}

func (c *Client) record(method configschema.Method, m *measurement) {
	values := []stats.Measurement{
		valueOf(client.ViewLatency, m.latency.Milliseconds()), valueOf(client.ViewLength, int64(m.results)), valueOf(client.ViewRequests, 1),
	}
	if m.results > 0 {
		values = append(values, valueOf(client.ViewPositiveResponses, 1))
	}
	// A host that is no valid label loses its measurement, as in boxo.
	_ = stats.RecordWithTags(context.Background(), []tag.Mutator{
		tag.Upsert(tag.MustNewKey("operation"), operations[method]),
		tag.Upsert(tag.MustNewKey("host"), c.base.Host),
		tag.Upsert(tag.MustNewKey("code"), strconv.Itoa(m.status)),
		tag.Upsert(tag.MustNewKey("error"), m.errorLabel()),
	}, values...)
}

func valueOf(v *view.View, value int64) stats.Measurement {
	return v.Measure.(*stats.Int64Measure).M(value)
}

func (m *measurement) errorLabel() string {
	_, timedOut := errors.AsType[*finder.TimeoutError](m.failure)
	_, unresolved := errors.AsType[*net.DNSError](m.failure)
	switch {
	case m.failure == nil || m.status == http.StatusNotFound:
		return "None"
	case m.status != 0:
		return "HTTP"
	case timedOut || errors.Is(m.failure, context.DeadlineExceeded):
		return "DeadlineExceeded"
	case errors.Is(m.failure, context.Canceled):
		return "Canceled"
	case unresolved:
		return "DNS"
	}
	return "Net"
}
