package main

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestParsesProcFiles(t *testing.T) {
	got, err := parseCPU("7 (odd) name) S 1 7 7 0 -1 4194560 900 0 0 0 150 25 9 9 20 0 8 0")
	if err != nil || got != 1750*time.Millisecond {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := parseCPU("7 (short) S"); err == nil {
		t.Error("accepted a short status")
	}
	written, err := parseLabelled("cancelled_write_bytes: 1\nwrite_bytes: 4096\n", "write_bytes:")
	if err != nil || written != 4096 {
		t.Errorf("got %v, %v", written, err)
	}
}

func TestDAGSize(t *testing.T) {
	for leaves, want := range map[int]int{1: 1, 2: 3, 174: 175, 175: 178, 1_000_000: 1_005_783} {
		if got := dagSize(leaves); got != want {
			t.Errorf("%d leaves: got %d blocks, want %d", leaves, got, want)
		}
	}
}

func TestSetJSONKeepsOtherKeys(t *testing.T) {
	got, err := setJSON(json.RawMessage(`{"A":{"B":null,"C":1}}`), []string{"A", "B", "D"}, json.RawMessage("true"))
	if want := `{"A":{"B":{"D":true},"C":1}}`; err != nil || string(got) != want {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestTableGivesRatiosOnlyOfMeasuredFigures(t *testing.T) {
	var out bytes.Buffer
	results := map[string]figures{"herald": {cpu: 1}, "stock": {cpu: 8, dials: 5}}
	if err := printTable(&out, []row{{cpu, "low"}, {dials, ""}}, []column{herald, stock, legacy}, results); err != nil {
		t.Fatal(err)
	}
	want := "herald stock legacy herald/stock target CPU 1.00 s 8.00 s - 0.125 low Dials - 5 - -"
	if !slices.Equal(strings.Fields(out.String()), strings.Fields(want)) {
		t.Errorf("got\n%s", &out)
	}
}
