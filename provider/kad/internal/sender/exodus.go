package sender

import "time"

const (
	// Servers are leaving in numbers if exodusSilences of exodusRun dials in a row
	// got no answer. That is relied on for exodusTime.
	exodusRun, exodusSilences = 64, 13
	exodusTime                = time.Minute
	// dialsKept outlasts the slowest failure at the default rate of dials.
	dialsKept = 2048
)

// exodus notices that many servers which used to answer have left. It takes dials
// in the order in which they began, since failures end late and so come together.
type exodus struct {
	dials  int
	silent [dialsKept]bool
	// lastSilence is when a dial last failed, and seen when that last showed an exodus.
	lastSilence, seen time.Time
}

// begin returns the number of a new dial, from 1.
func (e *exodus) begin() int {
	e.dials++
	e.silent[e.dials%dialsKept] = false
	return e.dials
}

func (e *exodus) noteSilence(dial int, at time.Time) {
	if dial == 0 || e.dials-dial >= dialsKept-exodusRun {
		return
	}
	if at.Sub(e.lastSilence).Abs() > exodusTime {
		clear(e.silent[:])
	}
	e.silent[dial%dialsKept], e.lastSilence = true, at
	// Every run that has this dial in it is counted, as failures end in any order.
	first, silences := max(1, dial-exodusRun+1), 0
	for last := first; last <= min(e.dials, dial+exodusRun-1); last++ {
		if e.silent[last%dialsKept] {
			silences++
		}
		if left := last - exodusRun; left >= first && e.silent[left%dialsKept] {
			silences--
		}
		if silences >= exodusSilences {
			e.seen = at
		}
	}
}

// majority lowers the votes that end a search's patience, from 11 to 9, just after
// an exodus. One name in ten would otherwise wait for its dead holders.
func (c *Sender) majority(votes int) int {
	if now().Sub(c.exodus.seen).Abs() > exodusTime || c.health.DialsFail() {
		return votes
	}
	return votes - votes/5
}
