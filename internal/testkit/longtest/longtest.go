// Package longtest marks the tests that the race detector would make too slow.
package longtest

import "testing"

// Mark skips a test under -short. The Makefile then runs it without the
// detector, provided that this is its first line and its package is named there.
func Mark(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("a long test")
	}
}
