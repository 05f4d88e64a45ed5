package released

import (
	"encoding"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/cmd/ipfs/kubo"
	"github.com/ipfs/kubo/core/commands"
	kuboplugin "github.com/ipfs/kubo/plugin"
	"github.com/stretchr/testify/require"

	"herald/plugin"
)

const commandsFile = "commands.txt"

// pinnedCommands are those that Herald adds or changes. The rest are Kubo's promise.
var pinnedCommands = regexp.MustCompile(`^ipfs (add|block put|config|daemon|dag (import|put)|dht|name|pin (add|update)|provide|routing|stats (dht|provide|reprovide)|update|version)\b`)

// surface is what a script can rely on, one fact a line.
type surface map[string]bool

func (s surface) add(command, format string, args ...any) {
	s[command+": "+fmt.Sprintf(format, args...)] = true
}

func todaysSurface(t *testing.T) surface {
	for _, p := range plugin.Plugins {
		require.NoError(t, p.Init(&kuboplugin.Environment{Repo: t.TempDir()}))
	}
	s := surface{}
	s.addCommand(nil, kubo.Root)
	require.True(t, s["ipfs provide wait: command"], "the plugin is disabled in the repo that IPFS_PATH names")
	return s
}

func (s surface) addCommand(path []string, command *cmds.Command) {
	name := strings.Join(append([]string{"ipfs"}, path...), " ")
	s.add(name, "command")
	if served, err := commands.Root.Get(path); err == nil && served.Run != nil && !served.NoRemote {
		s.add(name, "route /api/v0/%s", strings.Join(path, "/"))
	}
	for _, option := range command.Options {
		for _, flag := range option.Names() {
			s.add(name, "flag %s %s, default %v", flag, option.Type(), option.Default())
		}
	}
	s.addArguments(name, command.Arguments)
	if command.Type != nil {
		s.addJSON(name, "", reflect.TypeOf(command.Type), nil)
	}
	for word, subcommand := range command.Subcommands {
		s.addCommand(append(slices.Clone(path), word), subcommand)
	}
}

func (s surface) addArguments(name string, arguments []cmds.Argument) {
	for i, argument := range arguments {
		s.add(name, "argument %d is a %s", i+1, map[cmds.ArgumentType]string{cmds.ArgString: "string", cmds.ArgFile: "file"}[argument.Type])
		for trait, has := range map[string]bool{
			"may be left out":    !argument.Required,
			"may be repeated":    argument.Variadic,
			"is read from stdin": argument.SupportsStdin,
		} {
			if has {
				s.add(name, "argument %d %s", i+1, trait)
			}
		}
	}
}

// addJSON adds the path and the JSON type of each value that encoding/json
// writes for a Go type. Enclosing stops a recursive type.
func (s surface) addJSON(name, path string, of reflect.Type, enclosing []reflect.Type) {
	switch kind, pointer := of.Kind(), reflect.PointerTo(of); {
	case slices.Contains(enclosing, of):
	case kind == reflect.Pointer:
		s.addJSON(name, path, of.Elem(), enclosing)
	case pointer.Implements(reflect.TypeFor[json.Marshaler]()), pointer.Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		s.add(name, "json %s as %s", path, of)
	case kind == reflect.Slice, kind == reflect.Array:
		s.addJSON(name, path+"[]", of.Elem(), append(enclosing, of))
	case kind == reflect.Map:
		s.addJSON(name, path+".*", of.Elem(), append(enclosing, of))
	case kind == reflect.Struct:
		for field := range of.Fields() {
			s.addField(name, path, field, append(enclosing, of))
		}
	case kind >= reflect.Int && kind <= reflect.Uint64:
		s.add(name, "json %s integer", path)
	default:
		s.add(name, "json %s %s", path, kind)
	}
}

func (s surface) addField(name, path string, field reflect.StructField, enclosing []reflect.Type) {
	key, _, _ := strings.Cut(field.Tag.Get("json"), ",")
	switch {
	case key == "" && field.Anonymous:
		s.addJSON(name, path, field.Type, enclosing)
	case key == "-" || !field.IsExported():
	case key == "":
		s.addJSON(name, path+"."+field.Name, field.Type, enclosing)
	default:
		s.addJSON(name, path+"."+key, field.Type, enclosing)
	}
}

func TestPinCommands(t *testing.T) {
	pinning(t)
	lines := slices.Sorted(maps.Keys(todaysSurface(t)))
	lines = slices.DeleteFunc(lines, func(line string) bool { return !pinnedCommands.MatchString(line) })
	require.NoError(t, os.WriteFile(filepath.Join(*pinDir, commandsFile), []byte(strings.Join(lines, "\n")+"\n"), 0o644))
}

func TestCommandsFlagsRoutesAndJSONFieldsRemain(t *testing.T) {
	today := todaysSurface(t)
	forEachRelease(t, func(t *testing.T, dir string) {
		released, err := os.ReadFile(filepath.Join(dir, commandsFile))
		require.NoError(t, err)
		for line := range strings.Lines(string(released)) {
			if !today[strings.TrimSuffix(line, "\n")] {
				t.Errorf("no longer true: %s", line)
			}
		}
	})
}
