package provide

import (
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
	"herald/plugin/internal/kubocompat"
	"herald/provider"
)

var noon = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

func TestMapMarks(t *testing.T) {
	m := keyspaceMap{Time: noon, Interval: 8 * time.Hour}
	sweptAgo := func(age time.Duration) mapRegion {
		return mapRegion{Keys: 5, LastSwept: noon.Add(-age), Next: noon.Add(m.Interval - age)}
	}
	late, busy := sweptAgo(9*time.Hour), sweptAgo(time.Hour)
	late.Queued, busy.Queued = 1, 1
	var marks []rune
	for _, r := range []mapRegion{
		sweptAgo(-time.Hour), sweptAgo(0), sweptAgo(4 * time.Hour), sweptAgo(8 * time.Hour), late, busy,
		{}, {Keys: 1, Active: true}, {Keys: 1, Next: noon.Add(time.Minute)}, {Keys: 1, Queued: 1, Next: noon.Add(-time.Hour)},
	} {
		marks = append(marks, m.mark(r))
	}
	require.Equal(t, "██▄▁!+.*▁+", string(marks))
}

func TestMapFitsAndPointsAtTheSweep(t *testing.T) {
	for sweep := range provider.Regions {
		m := keyspaceMap{Time: noon, Interval: 22 * time.Hour, SweepRegion: sweep, Regions: make([]mapRegion, provider.Regions)}
		m.Regions[sweep] = mapRegion{Keys: 1e10, Queued: 1e10, Active: true}
		var text strings.Builder
		require.NoError(t, m.write(&text, "wan"))
		require.Equal(t, 1, strings.Count(text.String(), "^"))
		lines := strings.Split(text.String(), "\n")
		for i, line := range lines {
			require.Less(t, utf8.RuneCountInString(line), 80)
			if column := strings.Index(line, "^"); column >= 0 {
				require.Equal(t, sendingMark, []rune(lines[i-1])[column])
			}
		}
	}
}

func TestProblems(t *testing.T) {
	refusing := provider.Report{Name: "http", Problem: "403\n\x1b[2J"}
	refusing.Stats.Operations.Past.KeysFailed = 1
	reports := []provider.Report{
		{Name: "wan", Mandatory: true, Behind: "raise Provide.DHT.MaxWorkers"},
		{Name: "lan", Problem: "no server"},
		refusing,
		{Name: "index", Upkeep: "503"},
	}
	var text strings.Builder
	require.NoError(t, writeProblems(&text, problemsOf(reports, provider.Health{StoreError: "disk full"}, "")))
	require.Equal(t, `
Warning: wan is behind: raise Provide.DHT.MaxWorkers
Warning: http is not taking announcements: 403  [2J
Warning: index may be out of date: 503
Warning: the provider cannot use its datastore: disk full
`, text.String())
	require.Equal(t, []problem{{Kind: problemDestination, Destination: "lan", Message: "no server"}}, problemsOf(reports[1:2], provider.Health{}, "lan"))
}

func TestWhatIsSetAsideIsNamedButNotToEveryToken(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		problems := append(problemsOf(nil, provider.Health{WalkError: "pin secret: a block is missing"}, ""), setAsideProblems([]provider.SetAside{
			{Subject: "pin secret", Cause: "a block is missing", Mend: "add secret again", Count: 1, Next: time.Now().Add(time.Minute)},
			{Destination: "web", Subject: "secret", Cause: "451", Count: 3, Next: time.Now()},
		})...)
		var text strings.Builder
		require.NoError(t, writeProblems(&text, problems))
		require.Equal(t, `
Warning: pin secret is set aside: a block is missing
  To mend: add secret again
  Next try: in 1m
Warning: web refused 3 CIDs, such as secret: 451
  Next try: now
`, text.String())

		withholdContent(kubocompat.Caller{}, problems)
		require.NotContains(t, fmt.Sprint(problems), "secret")
		require.Equal(t, 3, problems[2].Count)
	})
}
