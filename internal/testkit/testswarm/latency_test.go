package testswarm

import (
	"slices"
	"testing"
	"time"
)

func TestDistantServersAnswerNoSoonerThanTheirRoundTrip(t *testing.T) {
	const roundTrip = 20 * time.Millisecond
	s := New(t, Config{Servers: 3, RoundTrip: roundTrip})
	if err := s.Kill(Silent, 0); err != nil {
		t.Fatal(err)
	}
	if err := s.Revive(0); err != nil {
		t.Fatal(err)
	}
	client := s.NewClient(t)
	for _, server := range s.Servers() {
		began := time.Now()
		if err := client.Ping(t.Context(), server.Info.ID); err != nil {
			t.Fatal(err)
		}
		if took := time.Since(began); took < roundTrip {
			t.Errorf("server %d answered in %s", server.Number, took)
		}
		if addrs := client.Host().Peerstore().Addrs(server.Info.ID); len(addrs) != 1 || !addrs[0].Equal(server.Info.Addrs[0]) {
			t.Errorf("server %d can be reached without its delay: %v", server.Number, addrs)
		}
	}
}

func TestRoundTripsAreLogNormal(t *testing.T) {
	config := Config{RoundTrip: 100 * time.Millisecond, RoundTripSigma: 0.5}
	var drawn []time.Duration
	for number := range 2000 {
		drawn = append(drawn, config.roundTripOf(number))
	}
	slices.Sort(drawn)
	// The 90th percentile is 1.28 sigmas above the median.
	if median, high := drawn[1000].Milliseconds(), drawn[1800].Milliseconds(); median < 95 || median > 105 || high < 175 || high > 205 {
		t.Errorf("the median is %d ms and the 90th percentile %d ms", median, high)
	}
}
