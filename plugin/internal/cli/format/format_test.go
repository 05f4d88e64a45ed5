package format

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var noon = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

func TestRelativeTimes(t *testing.T) {
	for offset, want := range map[time.Duration]string{
		0: "0s ago", -90 * time.Second: "1m30s ago", 22 * time.Hour: "in 22h", 3*time.Hour + 5*time.Minute + 9*time.Second: "in 3h5m",
	} {
		require.Equal(t, want, Relative(noon.Add(offset), noon))
	}
}

func TestWrap(t *testing.T) {
	filler, long := strings.Repeat("é", 70), strings.Repeat("x", 90)
	for text, want := range map[string]string{
		"a  table  stays\n":                      "a  table  stays\n",
		filler + " 123456789":                    filler + " 123456789",
		"  " + filler + " one two three\nnext":   "  " + filler + " one two\n    three\nnext",
		"see " + long + " now":                   "see\n  " + long + "\n  now",
		filler + " run `ipfs repo gc`, and wait": filler + " run\n  `ipfs repo gc`, and wait",
		filler + " a `stray quote":               filler + " a `stray\n  quote",
	} {
		require.Equal(t, want, Wrap(text))
	}
	cause := errors.New(filler + " one")
	require.EqualError(t, WrapError(cause), filler+"\n  one")
	require.ErrorIs(t, WrapError(cause), cause)
}
