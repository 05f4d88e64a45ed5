package jsondoc

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
)

const sample = "{\n\"z\": \"caf\u00e9 // <not> a comment,]\",\n\"a\": [1.50, true, null],\n\"z\": {}\n}"

func TestEncodingsReadAlike(t *testing.T) {
	texts := map[string]string{
		"plain": sample, "BOM": "\ufeff" + sample,
		"CRLF": strings.ReplaceAll(sample, "\n", "\r\n"), "CR": strings.ReplaceAll(sample, "\n", "\r"),
	}
	for name, order := range map[string]unicode.Endianness{"LE": unicode.LittleEndian, "BE": unicode.BigEndian} {
		for mark, policy := range map[string]unicode.BOMPolicy{" marked": unicode.UseBOM, " bare": unicode.IgnoreBOM} {
			text, err := unicode.UTF16(order, policy).NewEncoder().String(texts["CRLF"])
			require.NoError(t, err)
			texts["UTF-16"+name+mark] = text
		}
	}
	for name, text := range texts {
		value, err := Strict([]byte(text))
		require.NoError(t, err, name)
		require.Equal(t, "{\"z\":\"caf\u00e9 // <not> a comment,]\",\"a\":[1.50,true,null],\"z\":{}}", string(value.Compact()), name)
		require.Equal(t, 3, value.Get("A").Line, name)
		require.Equal(t, !strings.Contains(name, "UTF-16") && name != "BOM", IsPlainUTF8([]byte(text)), name)
	}
}

func TestFlawsHaveALine(t *testing.T) {
	for _, c := range []struct {
		text, want string
		readsOn    bool
	}{
		{"{\n\"a\": 1 // one\n}", "line 2: JSON does not allow a comment", true},
		{"{\n\n/* a\nb */ \"a\": 1}", "line 3: JSON does not allow a comment", true},
		{"# mine\n{}", "line 1: JSON does not allow a comment", true},
		{"{\"a\": [\n1,\n]}", "line 2: JSON does not allow a trailing comma", true},
		{"{\"a\": 1, // one\n}", "line 1: JSON does not allow a trailing comma", true},
		{"{\"a\": 1\n\"b\": 2}", "line 2: unexpected '\"' after a value; a comma", false},
		{"{\n'a': 1}", "line 2: unexpected '\\''; JSON takes straight double quotes", false},
		{"{\n\u201ca\u201d: 1}", "line 2: unexpected '\u201c'; JSON takes straight", false},
		{"{\"a\":\n\"caf\xe9\"}", "line 2: the text is neither UTF-8 nor UTF-16", false},
		{"{\"a\": {\n", "ends too soon", false},
		{"{}\n}", "line 2: unexpected '}' after the end", false},
		{" \n", "is empty", false},
		{strings.Repeat("[", 100) + strings.Repeat("]", 100), "limit of 64", false},
		{strings.Repeat("[", 100000), "limit of 64", false},
		{strings.Repeat(" ", MaxBytes+1), "limit of 16 MiB", false},
	} {
		_, err := Strict([]byte(c.text))
		require.ErrorContains(t, err, c.want)
		value, _ := Parse([]byte(c.text))
		require.Equal(t, c.readsOn, value != nil, c.want)
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{sample, `{"a": 1, /* b */}`, "\xff\xfe{\x00}\x00", `"\`, "[,]", "/*"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		value, flaws := Parse(text)
		if value == nil {
			require.NotEmpty(t, flaws)
			return
		}
		require.True(t, json.Valid(value.Compact()))
		if len(flaws) == 0 {
			require.True(t, json.Valid(Decode(text)))
		}
		again, err := Strict(value.Indented())
		require.NoError(t, err)
		require.True(t, value.Equal(again))
	})
}
