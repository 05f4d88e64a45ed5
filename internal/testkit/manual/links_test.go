// Package manual_test checks the README and the pages under docs.
package manual_test

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	project = os.DirFS("../../..")

	codeBlock   = regexp.MustCompile("(?ms)^```.*?^```")
	link        = regexp.MustCompile(`\]\(([^)]+)\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)$`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
)

// prose returns a page without its code blocks, whose comments look like headings.
func prose(t *testing.T, page string) string {
	text, err := fs.ReadFile(project, page)
	require.NoError(t, err)
	return codeBlock.ReplaceAllString(string(text), "")
}

// anchors returns the names that GitHub gives to the headings of a page.
func anchors(t *testing.T, page string) (names []string) {
	for _, match := range heading.FindAllStringSubmatch(prose(t, page), -1) {
		name := punctuation.ReplaceAllString(strings.ToLower(match[1]), "")
		names = append(names, strings.ReplaceAll(name, " ", "-"))
	}
	return names
}

// checkLinks returns the files that the relative links of a page lead to.
func checkLinks(t *testing.T, page string) (targets []string) {
	for _, match := range link.FindAllStringSubmatch(prose(t, page), -1) {
		if strings.Contains(match[1], "://") {
			continue
		}
		file, anchor, _ := strings.Cut(match[1], "#")
		target := page
		if file != "" {
			target = path.Join(path.Dir(page), file)
		}
		if _, err := fs.Stat(project, target); !assert.NoError(t, err, "%s links to %s", page, match[1]) {
			continue
		}
		if anchor != "" {
			assert.Contains(t, anchors(t, target), anchor, "%s links to %s", page, match[1])
		}
		targets = append(targets, target)
	}
	return targets
}

func TestLinksResolveAndReachEveryPage(t *testing.T) {
	reached := []string{"README.md"}
	for i := 0; i < len(reached); i++ {
		for _, target := range checkLinks(t, reached[i]) {
			if path.Ext(target) == ".md" && !slices.Contains(reached, target) {
				reached = append(reached, target)
			}
		}
	}
	require.NoError(t, fs.WalkDir(project, "docs", func(page string, _ fs.DirEntry, err error) error {
		if path.Ext(page) == ".md" {
			assert.True(t, slices.Contains(reached, page), "no links lead from the README to %s", page)
		}
		return err
	}))
}
