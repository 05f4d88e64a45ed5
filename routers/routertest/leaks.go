package routertest

import (
	"context"
	"crypto/rand"
	"regexp"
	"runtime/pprof"
	"strings"
	"testing"
	"time"
)

// hostOwned matches the stack of a goroutine that a router may have caused but
// that belongs to the host, by the outermost frame: connections outlive routers.
var hostOwned = regexp.MustCompile(`#\t0x[0-9a-f]+\t(github\.com/(libp2p/go-libp2p/|libp2p/go-yamux|quic-go/))[^\n]*\s*$`)

// withoutLeaks fails the test if a goroutine started by run outlives it. They
// are told from others by a profiler label, which goroutines inherit.
func withoutLeaks(t *testing.T, run func()) {
	label := rand.Text()
	pprof.Do(context.Background(), pprof.Labels("routertest", label), func(context.Context) { run() })

	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		var profile strings.Builder
		if err := pprof.Lookup("goroutine").WriteTo(&profile, 1); err != nil {
			t.Fatal(err)
		}
		var leaked []string
		for stack := range strings.SplitSeq(profile.String(), "\n\n") {
			if strings.Contains(stack, label) && !hostOwned.MatchString(stack) {
				leaked = append(leaked, stack)
			}
		}
		if len(leaked) == 0 {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("goroutines outlive Close:\n\n%s", strings.Join(leaked, "\n\n"))
		}
	}
}
