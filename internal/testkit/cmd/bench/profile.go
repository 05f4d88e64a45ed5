package main

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
)

// profile saves profiles of the process at url, if they were asked for, until
// stop is called. The end of a run is not known beforehand, so they come in
// slices, which `go tool pprof DIR/NAME-cpu-*` merges.
func (r *run) profile(url string) (stop func()) {
	if r.profileDir == "" {
		return func() {}
	}
	var stopping atomic.Bool
	var saving sync.WaitGroup
	saving.Go(func() {
		err := r.clearProfiles()
		for slice := 0; err == nil && !stopping.Load(); slice++ {
			if err = r.saveProfile(url+"/debug/pprof/profile?seconds=5", "cpu", slice); err == nil {
				err = r.saveProfile(url+"/debug/pprof/heap", "heap", slice)
			}
		}
		if err != nil {
			fmt.Fprintln(os.Stderr, "saving profiles:", err)
		}
	})
	return func() {
		stopping.Store(true)
		saving.Wait()
	}
}

// clearProfiles removes the slices of an earlier run, which would be merged with the new ones.
func (r *run) clearProfiles() error {
	for _, kind := range []string{"cpu", "heap"} {
		for slice := 0; os.Remove(r.profilePath(kind, slice)) == nil; slice++ {
			continue
		}
	}
	return os.MkdirAll(r.profileDir, 0o755)
}

func (r *run) profilePath(kind string, slice int) string {
	return filepath.Join(r.profileDir, fmt.Sprintf("%s-%s-%03d.pprof", r.name, kind, slice))
}

func (r *run) saveProfile(url, kind string, slice int) error {
	data, err := fetch(r.ctx, http.MethodGet, url, "", nil)
	if err != nil {
		return err
	}
	return os.WriteFile(r.profilePath(kind, slice), data, 0o644)
}
