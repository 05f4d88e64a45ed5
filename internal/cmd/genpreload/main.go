// Command genpreload turns a preload_list, in Kubo's format, into the Go file
// that imports its plugins.
package main

import (
	"bytes"
	"fmt"
	"go/format"
	"go/token"
	"os"
	"strconv"
	"strings"
)

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "Usage: genpreload LIST OUTPUT")
		os.Exit(2)
	}
	if err := run(os.Args[1], os.Args[2]); err != nil {
		fmt.Fprintln(os.Stderr, "genpreload:", err)
		os.Exit(1)
	}
}

func run(listPath, outputPath string) error {
	list, err := os.ReadFile(listPath)
	if err != nil {
		return err
	}
	source, err := generate(string(list))
	if err != nil {
		return fmt.Errorf("%s: %w", listPath, err)
	}
	return os.WriteFile(outputPath, source, 0o644)
}

const sourceTemplate = `// Code generated from preload_list by genpreload. DO NOT EDIT.

package main

import (
"github.com/ipfs/kubo/plugin"

%s)

func preloadedPlugins() []plugin.Plugin {
var plugins []plugin.Plugin
%sreturn plugins
}
`

func generate(list string) ([]byte, error) {
	var imports, statements bytes.Buffer
	paths := map[string]string{}
	for i, line := range strings.Split(list, "\n") {
		fields := strings.Fields(line)
		if len(fields) == 0 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		if len(fields) != 3 {
			return nil, fmt.Errorf("line %d: want a name, a Go import path, and a plugin's number or *", i+1)
		}
		alias, path, which := "plugin"+fields[0], fields[1], fields[2]
		if !token.IsIdentifier(alias) {
			return nil, fmt.Errorf("line %d: the name %q may have only letters, digits and _", i+1, fields[0])
		}
		if alias == "plugins" {
			return nil, fmt.Errorf("line %d: the name %q is taken by the generated code", i+1, fields[0])
		}
		if known, ok := paths[alias]; !ok {
			paths[alias] = path
			fmt.Fprintf(&imports, "%s %q\n", alias, path)
		} else if known != path {
			return nil, fmt.Errorf("line %d: the name %q already stands for %s", i+1, fields[0], known)
		}
		if which == "*" {
			fmt.Fprintf(&statements, "plugins = append(plugins, %s.Plugins...)\n", alias)
		} else if number, err := strconv.ParseUint(which, 10, 16); err == nil {
			fmt.Fprintf(&statements, "plugins = append(plugins, %s.Plugins[%d])\n", alias, number)
		} else {
			return nil, fmt.Errorf("line %d: %q is neither a plugin's number nor *", i+1, which)
		}
	}
	return format.Source(fmt.Appendf(nil, sourceTemplate, &imports, &statements))
}
