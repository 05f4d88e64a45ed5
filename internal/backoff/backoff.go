// Package backoff says how long to pause after failures in a row.
package backoff

import "time"

// Policy is a pause that grows with each failure, up to a limit.
type Policy struct {
	First, Max time.Duration
	// Factor multiplies the pause at each further failure. Zero means 2.
	Factor int
}

// Pause returns the pause after a number of failures in a row.
func (p Policy) Pause(failures int) time.Duration {
	factor, pause := max(p.Factor, 2), p.First
	for ; failures > 1 && pause > 0; failures-- {
		if pause > p.Max/time.Duration(factor) {
			return p.Max
		}
		pause *= time.Duration(factor)
	}
	return min(pause, p.Max)
}
