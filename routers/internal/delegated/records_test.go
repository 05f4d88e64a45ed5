package delegated

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func goodRecord(i int) string {
	return fmt.Sprintf(`{"Schema": "peer", "ID": %q, "Addrs": ["/ip4/127.0.0.1/tcp/1"]}`, peer.ID(hashOf(i)))
}

// oddRecords are JSON, and only the last two name a peer that is wanted.
var oddRecords = []string{
	`null`, `7`, `[]`, `{"Schema": "peer"}`, `{"Schema": "peer", "ID": null}`, `{"Schema": "peer", "ID": "nobody"}`, `{"Schema": "future", "ID": {}}`,
	fmt.Sprintf(`{"Schema": "peer", "ID": %q, "Protocols": ["transport-graphsync-filecoinv1"]}`, peer.ID(hashOf(-1))),
	fmt.Sprintf(`{"Schema": "peer", "ID": %q, "Addrs": ["/unheard-of/1", null, 5, "/ip4/127.0.0.1/tcp/1"]}`, peer.ID(hashOf(-2))),
	fmt.Sprintf(`{"Schema": "bitswap", "Protocol": "transport-bitswap", "ID": %q}`, peer.ID(hashOf(-3))),
}

func TestGoodRecordsSurvive(t *testing.T) {
	var many []string
	for i := range 3000 {
		many = append(many, goodRecord(i)+strings.Repeat(" ", 1000))
	}
	padding := func(size int) string { return `{"Schema": "other", "Pad": "` + strings.Repeat("x", size) + `"}` }
	for name, c := range map[string]struct {
		mediaType, body string
		found           int
		failure         string
	}{
		"odd lines":        {typeNDJSON, strings.Join(oddRecords, "\n") + "\n{broken\r\n\n" + goodRecord(1), 3, ""},
		"no line breaks":   {typeNDJSON, goodRecord(1) + goodRecord(2) + " " + goodRecord(3), 3, ""},
		"indented":         {typeNDJSON, strings.ReplaceAll(goodRecord(1)+goodRecord(2), ",", ",\n"), 2, ""},
		"a line cut short": {typeNDJSON, `{"Schema":` + "\n" + goodRecord(1) + "\n" + goodRecord(2) + `{"Sch`, 2, ""},
		"endless damage":   {typeNDJSON, strings.Repeat("[\n", 1<<20), 0, "too damaged"},
		"no body":          {typeJSON, "", 0, ""},
		"odd entries":      {typeJSON, `{"More": {}, "Providers": [` + strings.Join(oddRecords, ",") + "," + goodRecord(1) + "]}", 3, ""},
		"several MiB":      {typeJSON + "; charset=utf-8", `{"Providers": [` + strings.Join(many, ",") + "]}", 3000, ""},
		"one huge line":    {typeNDJSON, padding(2<<20) + "\n" + goodRecord(1), 1, ""},
		"beyond the cap":   {typeNDJSON, goodRecord(1) + "\n" + padding(maxReplyBytes) + "\n" + goodRecord(2), 1, ""},
		"only padding":     {typeNDJSON, padding(maxReplyBytes), 0, "longer than 16 MiB"},
		"broken off":       {typeJSON, `{"Providers": [` + goodRecord(1) + `, {"Sch`, 1, "reading the reply"},
		"null for nothing": {typeJSON, `{"Providers": null}`, 0, ""},
		"only damage":      {typeNDJSON, "{\n}{", 0, "none of the reply's 2 records"},
		"a web page":       {"text/html", "<p>", 0, "is the Endpoint a /routing/v1 server?"},
	} {
		found, err := find(t.Context(), newClient(t, origin, reply(c.mediaType, c.body)))
		assert.Equal(t, c.found, found, name)
		if c.failure == "" {
			assert.NoError(t, err, name)
		} else {
			assert.ErrorContains(t, err, c.failure, name)
		}
	}
}

func FuzzRecords(f *testing.F) {
	f.Add([]byte(strings.Join(oddRecords, "\n")), true)
	f.Add([]byte(`{"Peers": [`+strings.Join(oddRecords, ",")+"]}"), false)
	f.Fuzz(func(t *testing.T, body []byte, streamed bool) {
		reader := recordReader{found: func(info peer.AddrInfo) bool {
			require.NoError(t, info.ID.Validate())
			require.LessOrEqual(t, len(info.Addrs), maxAddrs)
			for _, addr := range info.Addrs {
				require.NotEmpty(t, addr)
			}
			return true
		}}
		_ = reader.read(bytes.NewReader(body), streamed)
	})
}

func FuzzReceipt(f *testing.F) {
	for _, seed := range []string{`{"ProvideResults": [{"AdvisoryTTL": -1}]}`, `{"ProvideResults": [null]}`} {
		f.Add(seed)
	}
	c := new(Client)
	f.Fuzz(func(t *testing.T, text string) {
		ttl, _ := c.readReceipt([]byte(text))
		require.True(t, ttl == 0 || ttl >= minTTL)
	})
}
