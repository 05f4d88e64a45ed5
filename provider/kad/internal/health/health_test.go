package health

import (
	"fmt"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"
)

var start = time.Unix(1e9, 0)

func after(failed int, f Failure) *Detector {
	d := &Detector{}
	d.Succeed(start.Add(-time.Second), 100, start.Add(-time.Second))
	for i := range failed {
		f.Server = peer.ID(fmt.Sprint(i))
		d.Fail(f)
	}
	return d
}

func TestWhichStreaksEarnAnotherTry(t *testing.T) {
	for name, c := range map[string]struct {
		failed  int
		failure Failure
		lasted  time.Duration
		retried bool
	}{
		"ten proven servers":       {10, Failure{Began: start, Dial: true, Healthy: true, Proven: true}, time.Minute, true},
		"ten that were only named": {10, Failure{Began: start, Dial: true, Healthy: true}, time.Minute, false},
		"servers known to be dead": {30, Failure{Began: start, Dial: true, Proven: true}, time.Minute, false},
		"quick refusals":           {30, Failure{Began: start, Dial: true, Healthy: true}, time.Millisecond, false},
		"a dial worked meanwhile":  {30, Failure{Began: start.Add(-time.Minute), Dial: true, Healthy: true}, time.Minute, false},
		"no room for one dial":     {1, Failure{Began: start, Dial: true, Starved: true}, time.Millisecond, true},
	} {
		_, retried := after(c.failed, c.failure).Succeed(start.Add(c.lasted), 100, start.Add(c.lasted))
		require.Equal(t, c.retried, retried, name)
	}
}

func TestOnlyADialEndsADialOutage(t *testing.T) {
	d := after(longStreak, Failure{Began: start, Dial: true, Healthy: true})
	d.Deliver(7)
	recovery, _ := d.Succeed(time.Time{}, 100, start.Add(time.Minute))
	require.Empty(t, recovery.Misplaced)
	require.Len(t, d.Due(start.Add(time.Hour)), longStreak)
	require.Empty(t, d.Due(start.Add(time.Hour+time.Minute)))

	recovery, _ = d.Succeed(start.Add(2*time.Hour), 100, start.Add(2*time.Hour))
	require.Equal(t, Recovery{start, map[int]bool{7: true}}, recovery)
	require.False(t, d.DialsFail())
}

func TestWhatWentOutBeforeADialOutageShowedIsMisplacedToo(t *testing.T) {
	failure := Failure{Began: start, Dial: true, Healthy: true}
	for name, c := range map[string]struct {
		further   int
		cut       bool
		misplaced map[int]bool
	}{
		"a few dead servers":     {0, false, nil},
		"an outage":              {longStreak, false, map[int]bool{7: true}},
		"then no server answers": {longStreak, true, map[int]bool{7: true}},
	} {
		d := after(3, failure)
		d.Deliver(7)
		require.False(t, d.Misplacing(), name)
		for i := range c.further {
			failure.Server = peer.ID(fmt.Sprint("further ", i))
			d.Fail(failure)
		}
		if c.cut {
			d.Cut(100, start.Add(time.Minute))
		}
		recovery, _ := d.Succeed(start.Add(time.Hour), 100, start.Add(time.Hour))
		require.Equal(t, Recovery{start, c.misplaced}, recovery, name)
	}
}

func TestASlowDialSaysNothingOfThoseThatBeganAfterIt(t *testing.T) {
	d := &Detector{}
	d.Succeed(start.Add(-time.Second), 100, start.Add(time.Second))
	for i := range longStreak {
		d.Fail(Failure{Server: peer.ID(fmt.Sprint(i)), Began: start, Dial: true, Healthy: true})
	}
	require.True(t, d.DialsFail())
	d.Succeed(start.Add(-time.Second), 100, start.Add(2*time.Second))
	require.True(t, d.DialsFail(), "nor if it ends after their failures")
}
