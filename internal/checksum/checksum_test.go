package checksum_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"herald/internal/checksum"
)

func FuzzOpen(f *testing.F) {
	f.Add([]byte("progress"), uint(3))
	f.Add([]byte{}, uint(0))
	f.Fuzz(func(t *testing.T, body []byte, bit uint) {
		stored := checksum.Append(slices.Clone(body))
		opened, err := checksum.Verify(stored)
		require.NoError(t, err)
		require.Equal(t, string(body), string(opened))

		stored[bit/8%uint(len(stored))] ^= 1 << (bit % 8)
		_, err = checksum.Verify(stored)
		require.ErrorIs(t, err, checksum.ErrDamaged)
		_, err = checksum.Verify(stored[:3])
		require.ErrorIs(t, err, checksum.ErrDamaged)
	})
}
