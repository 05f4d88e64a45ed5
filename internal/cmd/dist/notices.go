package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

var noticeName = regexp.MustCompile(`(?i)^((un)?licen[cs]es?|copying|copyright|notice|patents)([-._].*)?$`)

// component is Go itself or a module, with the directories of its linked packages.
type component struct {
	root     string
	packages []string
}

// components are keyed by the name of their directory of notices.
func (t target) components() (map[string]*component, error) {
	settings, err := t.goOutput("env", "GOVERSION", "GOROOT")
	if err != nil {
		return nil, err
	}
	goVersion, goRoot, _ := strings.Cut(strings.TrimSpace(string(settings)), "\n")
	listing, err := t.goOutput("list", "-deps", "-json=Dir,Module", mainPackage)
	if err != nil {
		return nil, err
	}
	components := map[string]*component{}
	for decoder := json.NewDecoder(bytes.NewReader(listing)); decoder.More(); {
		var pkg struct {
			Dir    string
			Module *struct {
				Path, Version, Dir string
				Main               bool
			}
		}
		if err := decoder.Decode(&pkg); err != nil {
			return nil, err
		}
		name, root := strings.TrimSpace(goVersion), goRoot
		if m := pkg.Module; m != nil && m.Main {
			continue
		} else if m != nil {
			name, root = m.Path+"@"+m.Version, m.Dir
		}
		if components[name] == nil {
			components[name] = &component{root: root}
		}
		components[name].packages = append(components[name].packages, pkg.Dir)
	}
	return components, nil
}

// notices returns the licence files in and above the linked packages, which may
// hold borrowed code under terms of its own. Paths are relative to the root.
func (c *component) notices() (files []string, err error) {
	searched := map[string]bool{}
	for _, dir := range c.packages {
		for ; strings.HasPrefix(dir, c.root) && !searched[dir]; dir = filepath.Dir(dir) {
			searched[dir] = true
			entries, err := os.ReadDir(dir)
			if err != nil {
				return nil, err
			}
			for _, entry := range entries {
				if noticeName.MatchString(entry.Name()) && !entry.IsDir() && filepath.Ext(entry.Name()) != ".go" {
					files = append(files, filepath.Join(".", strings.TrimPrefix(dir, c.root), entry.Name()))
				}
			}
		}
	}
	return files, nil
}

// readmes stand in where a module has no licence file, for they may state its terms.
func (c *component) readmes() (files []string, err error) {
	entries, err := os.ReadDir(c.root)
	for _, entry := range entries {
		if strings.HasPrefix(strings.ToLower(entry.Name()), "readme") && !entry.IsDir() {
			files = append(files, entry.Name())
		}
	}
	return files, err
}

func (t target) copyNotices(into string) error {
	components, err := t.components()
	if err != nil {
		return err
	}
	index := []byte("The ipfs binary contains the following. The notices of each are in the directory of that name.\n\n")
	for _, name := range slices.Sorted(maps.Keys(components)) {
		c, remark := components[name], ""
		files, err := c.notices()
		if err == nil && len(files) == 0 {
			remark = " (has no licence file; its README, if any, is included)"
			fmt.Fprintf(os.Stderr, "dist: warning: %s%s\n", name, remark)
			files, err = c.readmes()
		}
		for _, file := range files {
			err = errors.Join(err, copyFile(filepath.Join(c.root, file), filepath.Join(into, name, file)))
		}
		if err != nil {
			return fmt.Errorf("notices of %s: %w", name, err)
		}
		index = fmt.Appendln(index, name+remark)
	}
	return os.WriteFile(filepath.Join(into, "INDEX.txt"), index, 0o644)
}

func copyFile(from, to string) error {
	data, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(to), 0o755); err != nil {
		return err
	}
	return os.WriteFile(to, data, 0o644)
}
