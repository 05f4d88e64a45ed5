package main

import (
	"bytes"
	"os"
	"strings"
	"testing"
)

func TestCheckedInFileIsCurrent(t *testing.T) {
	list, err := os.ReadFile("../../../preload_list")
	if err != nil {
		t.Fatal(err)
	}
	want, err := generate(string(list))
	if err != nil {
		t.Fatal(err)
	}
	got, err := os.ReadFile("../../../cmd/ipfs/preload.go")
	if err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal(got, want) {
		t.Error("cmd/ipfs/preload.go does not match preload_list: run go generate ./cmd/ipfs")
	}
}

func TestSelectsPlugins(t *testing.T) {
	source, err := generate("# comment\r\n\r\nall example.com/all *\r\nsome example.com/some 0\nsome example.com/some 2")
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{`pluginsome "example.com/some"`, "pluginall.Plugins...", "pluginsome.Plugins[0]", "pluginsome.Plugins[2]"} {
		if count := strings.Count(string(source), want); count != 1 {
			t.Errorf("%s appears %d times in\n%s", want, count, source)
		}
	}
}

func TestNamesTheBadLine(t *testing.T) {
	for _, line := range []string{"b example.com/b", "b-c example.com/b *", "b example.com/b -1", "a example.com/b *"} {
		if _, err := generate("a example.com/a *\n" + line); err == nil || !strings.HasPrefix(err.Error(), "line 2:") {
			t.Errorf("%q: got error %v", line, err)
		}
	}
}
