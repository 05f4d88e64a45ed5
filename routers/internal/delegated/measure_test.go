package delegated

import (
	"crypto/rand"
	"net/http"
	"strings"
	"testing"

	"github.com/ipfs/boxo/routing/http/client"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opencensus.io/stats/view"

	"herald/internal/testkit/testrouter"
)

// calls counts the measurements of a view for one host, by their other labels.
func calls(t *testing.T, v *view.View, host string) map[string]int64 {
	rows, err := view.RetrieveData(v.Name)
	require.NoError(t, err)
	counts := map[string]int64{}
	for _, row := range rows {
		labels := map[string]string{}
		for _, label := range row.Tags {
			labels[label.Key.Name()] = label.Value
		}
		if labels["host"] != host {
			continue
		}
		key := strings.TrimSpace(labels["operation"] + " " + labels["code"] + " " + labels["error"])
		switch data := row.Data.(type) {
		case *view.CountData:
			counts[key] = data.Value
		case *view.DistributionData:
			counts[key] = data.Count
		}
	}
	return counts
}

func TestBoxosMetricsCountLookUps(t *testing.T) {
	host := strings.ToLower(rand.Text()) + ".example" // the views outlive a run of the test
	c := newClient(t, "http://"+host, testrouter.New(""))
	_, _ = find(t.Context(), c)
	_, err := deliver(t.Context(), c, 1)
	require.NoError(t, err)
	_, _ = find(t.Context(), c)
	c.http.Transport = inProcess{http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) })}
	_, _ = find(t.Context(), c)

	assert.Equal(t, map[string]int64{"FindProviders": 3}, calls(t, client.ViewRequests, host))
	assert.Equal(t, map[string]int64{"FindProviders": 1}, calls(t, client.ViewPositiveResponses, host))
	assert.Equal(t, map[string]int64{"FindProviders 200 None": 2, "FindProviders 403 HTTP": 1}, calls(t, client.ViewLatency, host))
}
