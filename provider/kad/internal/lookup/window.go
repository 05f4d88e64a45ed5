package lookup

import "slices"

// view is the candidates near the target at one step, closest first.
type view struct {
	// window is the hopeful ones, as many as should yield Width answers.
	window []*candidate
	// required is how many of window, from the first on, must answer.
	required int
	// passed is the late and the dead that lie among them.
	passed []*candidate
	// nearest is the Width closest, whatever has become of them.
	nearest []*candidate
}

func (l *Lookup) survey() (v view) {
	quota, nearestQuota := l.Quota, l.Quota
	expected, late := 0.0, 0
	for _, c := range l.all {
		if expected >= float64(l.Width) {
			break
		}
		if !l.look(c) {
			continue
		}
		if len(v.nearest) < l.Width && nearestQuota.Take(c.Server) {
			v.nearest = append(v.nearest, c)
		}
		switch {
		case c.state == failed:
		case !c.hopeful():
			v.passed = append(v.passed, c)
			if !c.status.Dead {
				late++
			}
		case quota.Take(c.Server):
			if len(v.window) < l.Settle || len(v.window)+late < l.Width {
				v.required++
			}
			v.window = append(v.window, c)
			expected += 1 - c.status.Doubt
		}
	}
	return v
}

func countAnswered(list []*candidate) (n int) {
	for _, c := range list {
		if c.state == answered {
			n++
		}
	}
	return n
}

func (l *Lookup) settled(v view) bool { return countAnswered(v.window[:v.required]) == v.required }

// credible is how many of the nearest must answer before the silence of the
// others is believed. Fewer point to a stall or an outage of this node.
func (l *Lookup) credible(v view) int {
	if !l.Wary {
		return 0
	}
	return max(1, len(v.nearest)/4)
}

// votes counts only the closest, so that servers which once held a record cannot
// outvote those that hold it now.
func (v view) votes() (n int) {
	for _, c := range v.window {
		if c.state == answered && c.voted {
			n++
		}
	}
	return n
}

func (l *Lookup) quorate(v view) bool {
	return l.Quorum > 0 && v.votes() >= l.Quorum && countAnswered(v.nearest) >= min(l.Quorum, l.credible(v))
}

// choose returns the servers to ask while the window is not settled.
func (l *Lookup) choose(v view) (due []*candidate) {
	if sought := v.window[0]; l.Direct && sought.distance == 0 && sought.state != answered && !sought.Answered.IsZero() {
		// Connected servers cost no dial, and may know a newer address.
		due = slices.Compact(slices.Insert(l.nearestConnected(), 0, sought))
		return slices.DeleteFunc(due, func(c *candidate) bool { return c.state != unasked })
	}
	inFlight, inWindow := 0, 0.0
	for _, c := range l.all {
		if c.state == waiting && l.look(c) && c.hopeful() {
			inFlight++
			if slices.Contains(v.window, c) {
				inWindow += 1 - c.status.Doubt
			}
		}
	}
	imminent := l.answerIsImminent(v)
	for _, c := range l.inTurn(v) {
		if imminent && !c.status.Connected && inFlight >= l.Resiliency {
			break
		}
		if inFlight < l.Concurrency || c.distance <= l.Radius && inWindow < float64(l.Burst) {
			due = append(due, c)
			inFlight, inWindow = inFlight+1, inWindow+1-c.status.Doubt
		}
	}
	// A server that was dead gets its next try, and takes no place meanwhile. In a
	// small network each one counts, so its back-off does not hold.
	needed := l.Patient && len(v.window) < l.Settle
	for _, c := range v.passed {
		if c.state == unasked && c.status.Dead && (!c.status.Resting || needed) && c.distance <= l.Radius {
			due = append(due, c)
		}
	}
	return due
}

// answerIsImminent reports whether a dial would probably come too late to be of use,
// and only hold up those of other look-ups.
func (l *Lookup) answerIsImminent(v view) bool {
	return l.Brief && countAnswered(v.window) == 0 && slices.ContainsFunc(v.window[:v.required], func(c *candidate) bool {
		return c.status.Connected && c.distance <= l.Radius
	})
}

// inTurn returns the servers that are yet to be asked, connected ones first.
func (l *Lookup) inTurn(v view) []*candidate {
	var connected, others []*candidate
	for _, c := range v.window {
		switch {
		case c.state != unasked:
		case !c.status.Connected:
			others = append(others, c)
		case !l.Spare(c.ID):
			connected = append(connected, c)
		}
	}
	// Where the map is sparse, a farther server that is connected names the
	// closest sooner than a nearer one can be dialed.
	if l.step == 1 && v.window[v.required-1].distance > l.Radius {
		for _, c := range l.nearestConnected() {
			if len(connected) < l.Resiliency && c.state == unasked && !slices.Contains(connected, c) {
				connected = append(connected, c)
			}
		}
	}
	return append(connected, others...)
}

// nearestConnected returns the Resiliency closest that can answer without a dial, or have.
func (l *Lookup) nearestConnected() (list []*candidate) {
	for _, c := range l.all {
		if len(list) == l.Resiliency {
			break
		}
		if l.look(c) && c.hopeful() && (c.status.Connected || c.state == answered) {
			list = append(list, c)
		}
	}
	return list
}

// lastChance returns whom a settled look-up has yet to ask, and whether it waits
// for anyone. As a rule it does not, since others have answered in their place.
func (l *Lookup) lastChance(v view) (due []*candidate, open bool) {
	incredible := countAnswered(v.nearest) < l.credible(v)
	short := len(v.window) < l.Settle
	patient := l.Patient && (l.Majority == 0 || v.votes() < l.Majority)
	l.foundTooLittle = patient
	for _, c := range v.passed {
		switch {
		case c.status.Dead && !incredible && !patient:
		case !c.status.Dead && !incredible && !short && !patient:
		case c.state == unasked:
			if len(due) < l.Width {
				due = append(due, c)
			}
			open = true
		case !c.status.Gone || !c.status.Late || incredible || l.Thorough:
			open = true
		}
	}
	return due, open
}
