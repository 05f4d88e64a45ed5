package check

import (
	"context"
	"errors"
	"net"
	"testing"

	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestDNSLinksAreFollowedWithTheirPaths(t *testing.T) {
	const root = "/ipfs/bafybeigdyrzt5sfp7udm7hu76uh7y26nf3efuylqabf3oclgtqy55fbzdi"
	links := map[string]string{"_dnslink.a.test.": "/ipns/b.test/b", "_dnslink.b.test.": root + "/a"}
	r := &run{report: func(Step) {}}
	r.DNSLink = namesys.NewDNSResolver(func(_ context.Context, name string) ([]string, error) {
		if link, ok := links[name]; ok {
			return []string{"dnslink=" + link}, nil
		}
		return nil, &net.DNSError{Err: "no such host", Name: name, IsNotFound: true}
	})
	resolve := func(text string) (path.ImmutablePath, error) {
		target, err := path.NewPath(text)
		require.NoError(t, err)
		return r.resolveNames(t.Context(), target)
	}

	resolved, err := resolve("/ipns/a.test/c")
	require.NoError(t, err)
	assert.Equal(t, root+"/a/b/c", resolved.String())

	_, err = resolve("/ipns/c.test")
	problem, diagnosed := errors.AsType[*Problem](err)
	require.True(t, diagnosed, err)
	assert.Equal(t, "name-not-found", problem.Kind)
}
