package released

import (
	"bytes"
	"cmp"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/gcexportdata"
	"golang.org/x/tools/go/packages"
)

const apiFile = "api.gob.zst"

// publicPackages returns the packages that another module can import.
func publicPackages(t *testing.T) map[string]*types.Package {
	listed, err := packages.Load(&packages.Config{Mode: packages.NeedName | packages.NeedFiles}, "herald/...")
	require.NoError(t, err)
	var paths []string
	for _, p := range listed {
		// Reading the directory makes go test forget its cached result when a file changes.
		_, err := os.ReadDir(filepath.Clean(p.Dir))
		require.NoError(t, err)
		if p.Name != "main" && len(p.GoFiles) > 0 && !isInternal(p.PkgPath) {
			paths = append(paths, p.PkgPath)
		}
	}
	loaded, err := packages.Load(&packages.Config{Mode: packages.NeedName | packages.NeedTypes}, paths...)
	require.NoError(t, err)
	public := map[string]*types.Package{}
	for _, p := range loaded {
		require.Empty(t, p.Errors)
		public[p.PkgPath] = p.Types
	}
	return public
}

func isInternal(path string) bool { return strings.Contains(path+"/", "/internal/") }

func TestPinGoAPI(t *testing.T) {
	pinning(t)
	exports := blobs{}
	for path, p := range publicPackages(t) {
		for _, imported := range p.Imports() {
			if !strings.HasPrefix(imported.Path(), "herald/") {
				hollowOut(imported)
			}
		}
		var data bytes.Buffer
		// An empty file set keeps this machine's paths out of the baseline.
		require.NoError(t, gcexportdata.Write(&data, token.NewFileSet(), p))
		exports[path] = data.Bytes()
	}
	exports.pin(t, apiFile)
}

func TestGoAPIIsCompatible(t *testing.T) {
	today := publicPackages(t)
	forEachRelease(t, func(t *testing.T, dir string) {
		for path, data := range readBlobs(t, dir, apiFile) {
			released, err := gcexportdata.Read(bytes.NewReader(data), token.NewFileSet(), map[string]*types.Package{}, path)
			require.NoError(t, err)
			if !assert.NotNil(t, today[path], "package %s is gone", path) {
				continue
			}
			for _, message := range breaks(released, today[path]) {
				t.Errorf("%s: %s", path, message)
			}
		}
	})
}

var (
	changed   = regexp.MustCompile(`changed from (.*) to (.*)`)
	qualified = regexp.MustCompile(`herald/[\w/]+\.(\w+)`)
)

// breaks returns apidiff's incompatible changes. It compares an aliased type of
// another package by name alone, so those are compared here by what they hold,
// and a type may move behind an alias.
func breaks(released, today *types.Package) (messages []string) {
	changes := apidiff.Changes(released, today).Changes
	aliases := map[string]string{} // by the full name of the type
	for _, name := range released.Scope().Names() {
		old, wasType := released.Scope().Lookup(name).(*types.TypeName)
		now, isType := today.Scope().Lookup(name).(*types.TypeName)
		if wasType && isType && old.Exported() && (old.IsAlias() || now.IsAlias()) {
			changes = append(changes, apidiff.Changes(redefine(old), redefine(now)).Changes...)
			aliases[types.Unalias(old.Type()).String()], aliases[types.Unalias(now.Type()).String()] = name, name
		}
	}
	byAlias := func(text string) string {
		return qualified.ReplaceAllStringFunc(text, func(name string) string {
			return cmp.Or(aliases[name], strings.TrimPrefix(name, today.Path()+"."))
		})
	}
	for _, change := range changes {
		sides := changed.FindStringSubmatch(change.Message)
		if moved := sides != nil && byAlias(sides[1]) == byAlias(sides[2]); !change.Compatible && !moved {
			messages = append(messages, change.Message)
		}
	}
	return messages
}

// redefine returns a package that itself defines a type and its methods.
func redefine(original *types.TypeName) *types.Package {
	p := types.NewPackage("alias", "alias")
	name := types.NewTypeName(token.NoPos, p, original.Name(), nil)
	named := types.NewNamed(name, original.Type().Underlying(), nil)
	if from, ok := types.Unalias(original.Type()).(*types.Named); ok {
		for method := range from.Methods() {
			named.AddMethod(types.NewFunc(token.NoPos, p, method.Name(), method.Signature()))
		}
	}
	p.Scope().Insert(name)
	return p
}

// hollowOut empties the structs of other modules, which would be most of the
// baseline and of which only the names and comparability matter.
func hollowOut(p *types.Package) {
	incomparable := types.NewStruct([]*types.Var{types.NewField(token.NoPos, p, "_", types.NewSlice(types.Typ[types.Int]), false)}, nil)
	for _, name := range p.Scope().Names() {
		named, ok := p.Scope().Lookup(name).Type().(*types.Named)
		if !ok || named.Obj() != p.Scope().Lookup(name) || named.TypeParams() != nil {
			continue
		}
		if _, ok := named.Underlying().(*types.Struct); ok && !types.Comparable(named) {
			named.SetUnderlying(incomparable)
		}
	}
}

func TestBreaksAreFound(t *testing.T) {
	const released = `type T struct{ A int }; func (T) M() {}; func F() []T { return nil }`
	for _, c := range []struct{ name, inner, outer, want string }{
		{"moved", `type U struct{ A, B int }; func (U) M() {}`, `type T = inner.U; func F() []T { return nil }`, ""},
		{"field lost", `type U struct{ B int }; func (U) M() {}`, `type T = inner.U; func F() []T { return nil }`, "T.A: removed"},
		{"method lost", `type U struct{ A int }`, `type T = inner.U; func F() []T { return nil }`, "T.M"},
		{"incomparable", `type U struct{ A int; B []int }; func (U) M() {}`, `type T = inner.U; func F() []T { return nil }`, "comparable"},
		{"result changed", `type U struct{ A int }; func (U) M() {}`, `type T = inner.U; func F() *T { return nil }`, "F: changed"},
	} {
		inner := compile(t, "herald/internal/inner", "package inner; "+c.inner, nil)
		today := compile(t, "herald/outer", `package outer; import "herald/internal/inner"; `+c.outer, inner)
		found := strings.Join(breaks(compile(t, "herald/outer", "package outer; "+released, nil), today), "; ")
		assert.Contains(t, found, c.want, c.name)
		assert.Equal(t, c.want == "", found == "", "%s: %s", c.name, found)
	}
}

type oneImport struct{ *types.Package }

func (i oneImport) Import(string) (*types.Package, error) { return i.Package, nil }

func compile(t *testing.T, path, source string, imported *types.Package) *types.Package {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, "", source, 0)
	require.NoError(t, err)
	p, err := (&types.Config{Importer: oneImport{imported}}).Check(path, files, []*ast.File{file}, nil)
	require.NoError(t, err)
	return p
}
