package provider_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"herald/provider"
)

func TestARefusalNeedsNoCause(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.strategy = makeKeys(0, 1)
		r.target.refuse = func(provider.Batch) error { return &provider.RefusedError{Keys: makeKeys(0, 1)} }
		r.start()
		require.ErrorContains(t, r.wait(), "refused")
	})
}
