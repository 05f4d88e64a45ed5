package seal_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"herald/provider/internal/seal"
)

func FuzzOpen(f *testing.F) {
	f.Add([]byte("progress"), uint(3))
	f.Add([]byte{}, uint(0))
	f.Fuzz(func(t *testing.T, body []byte, bit uint) {
		sealed := seal.Close(slices.Clone(body))
		opened, err := seal.Open(sealed)
		require.NoError(t, err)
		require.Equal(t, string(body), string(opened))

		sealed[bit/8%uint(len(sealed))] ^= 1 << (bit % 8)
		_, err = seal.Open(sealed)
		require.ErrorIs(t, err, seal.ErrDamaged)
		_, err = seal.Open(sealed[:3])
		require.ErrorIs(t, err, seal.ErrDamaged)
	})
}
