package format

import (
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
