package jsondoc

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	textunicode "golang.org/x/text/encoding/unicode"
)

// Limits on a document.
const (
	MaxBytes = 16 << 20
	MaxDepth = 64
	maxFlaws = 100
)

// Flaw is a place where a text is not JSON. It quotes one character at most.
type Flaw struct {
	Line        int
	Cause, Mend string
}

func (f Flaw) Error() string {
	if f.Line == 0 {
		return f.Cause + "; " + f.Mend
	}
	return fmt.Sprintf("line %d: %s; %s", f.Line, f.Cause, f.Mend)
}

// ReadAll reads no more than Parse needs to refuse a text as too large.
func ReadAll(r io.Reader) ([]byte, error) { return io.ReadAll(io.LimitReader(r, MaxBytes+1)) }

// Strict is Parse with any flaw as an error.
func Strict(data []byte) (*Value, error) {
	value, flaws := Parse(data)
	if len(flaws) == 0 {
		return value, nil
	}
	errs := make([]error, len(flaws))
	for i, flaw := range flaws {
		errs[i] = flaw
	}
	return nil, errors.Join(errs...)
}

// Parse reads UTF-8 or UTF-16, with any line ends. It reads past comments and
// trailing commas, and reports them. After any other flaw the value is nil.
func Parse(data []byte) (*Value, []Flaw) {
	if len(data) > MaxBytes {
		return nil, []Flaw{{0, fmt.Sprintf("the text is larger than the limit of %d MiB", MaxBytes>>20), "check that this is the right file"}}
	}
	text := Decode(data)
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, []Flaw{{0, "the text is empty", "give a JSON object"}}
	}
	flaws := blankExtensions(text)
	if at := invalidUTF8(text); at >= 0 {
		return nil, append(flaws, Flaw{lineAt(text, at), "the text is neither UTF-8 nor UTF-16", "save it as UTF-8"})
	}
	var syntax *json.SyntaxError
	if err := json.Unmarshal(text, new(json.RawMessage)); errors.As(err, &syntax) {
		return nil, append(flaws, explain(text, syntax))
	}
	p := parser{text: text, decoder: json.NewDecoder(bytes.NewReader(text)), line: 1}
	p.decoder.UseNumber()
	value, ok := p.value(0)
	if !ok {
		return nil, append(flaws, tooDeep(p.line))
	}
	return value, flaws
}

func tooDeep(line int) Flaw {
	return Flaw{line, fmt.Sprintf("brackets nest deeper than the limit of %d", MaxDepth), "check that this is the right file"}
}

// Decode returns a copy of a text in UTF-8, with no byte order mark, and "\n" for line ends.
func Decode(data []byte) []byte {
	if order, ok := utf16Order(data); ok {
		if decoded, err := textunicode.UTF16(order, textunicode.UseBOM).NewDecoder().Bytes(data); err == nil {
			data = decoded
		}
	}
	data = bytes.TrimLeft(data, "\ufeff")
	return bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
}

// utf16Order needs no byte order mark, because JSON starts with an ASCII character.
func utf16Order(data []byte) (textunicode.Endianness, bool) {
	switch {
	case len(data) < 2:
		return textunicode.BigEndian, false
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		return textunicode.LittleEndian, true
	default:
		return textunicode.BigEndian, data[0] == 0xfe && data[1] == 0xff || data[0] == 0 && data[1] != 0
	}
}

func invalidUTF8(text []byte) int {
	for at := 0; at < len(text); {
		r, size := utf8.DecodeRune(text[at:])
		if r == utf8.RuneError && size == 1 {
			return at
		}
		at += size
	}
	return -1
}

func lineAt(text []byte, offset int) int { return 1 + bytes.Count(text[:offset], []byte("\n")) }

// blankExtensions overwrites comments and trailing commas with spaces.
func blankExtensions(text []byte) (flaws []Flaw) {
	report := func(at int, cause string) {
		if len(flaws) < maxFlaws {
			flaws = append(flaws, Flaw{lineAt(text, at), cause, "remove it"})
		}
	}
	comma := -1
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == ' ' || c == '\t' || c == '\n':
		case c == ',':
			comma = i
		case commentLength(text[i:]) > 0:
			report(i, "JSON does not allow a comment")
			for end := i + commentLength(text[i:]); i < end; i++ {
				if text[i] != '\n' {
					text[i] = ' '
				}
			}
			i--
		case comma >= 0 && (c == '}' || c == ']'):
			report(comma, "JSON does not allow a trailing comma")
			text[comma], comma = ' ', -1
		case c == '"':
			for i++; i < len(text) && text[i] != '"' && text[i] != '\n'; i++ {
				if text[i] == '\\' {
					i++
				}
			}
			comma = -1
		default:
			comma = -1
		}
	}
	return flaws
}

// commentLength is 0 unless the text starts with a comment.
func commentLength(text []byte) int {
	var start, end string
	switch {
	case text[0] == '#':
		start, end = "#", "\n"
	case bytes.HasPrefix(text, []byte("//")):
		start, end = "//", "\n"
	case bytes.HasPrefix(text, []byte("/*")):
		start, end = "/*", "*/"
	default:
		return 0
	}
	if at := bytes.Index(text[len(start):], []byte(end)); at >= 0 {
		return len(start) + at + len(end)
	}
	return len(text)
}

func explain(text []byte, err *json.SyntaxError) Flaw {
	at := max(0, min(int(err.Offset), len(text))-1)
	found, _ := utf8.DecodeRune(text[at:])
	line, says := lineAt(text, at), func(words string) bool { return strings.Contains(err.Error(), words) }
	unexpected := fmt.Sprintf("unexpected %q", found)
	switch {
	case says("unexpected end"):
		return Flaw{line, "the text ends too soon", "close each bracket and quote"}
	case says("max depth"):
		return tooDeep(line)
	case says("in string literal"):
		return Flaw{line, unexpected + " inside quotes", "close the quotes on the same line"}
	case says("escape"):
		return Flaw{line, "a backslash starts no valid escape", `write it as \\`}
	case unicode.Is(unicode.Quotation_Mark, found) && found != '"':
		return Flaw{line, unexpected, `JSON takes straight double quotes (")`}
	case found >= utf8.RuneSelf && !unicode.IsLetter(found), unicode.IsControl(found):
		return Flaw{line, unexpected, "remove it, and save the file as UTF-8"}
	case says("after top-level value"):
		return Flaw{line, unexpected + " after the end of the document", "check the brackets before it"}
	case says("after object key:value pair"), says("after array element"):
		return Flaw{line, unexpected + " after a value", "a comma or bracket is missing before it, or the value needs double quotes"}
	case says("after object key"):
		return Flaw{line, unexpected + " after a key", "a colon is missing"}
	default:
		return Flaw{line, unexpected, "keys and text need double quotes; true, false and null are in lower case"}
	}
}

// parser walks a text that is known to be valid.
type parser struct {
	text         []byte
	decoder      *json.Decoder
	offset, line int
}

func (p *parser) token() json.Token {
	token, _ := p.decoder.Token()
	end := int(p.decoder.InputOffset())
	p.line += bytes.Count(p.text[p.offset:end], []byte("\n"))
	p.offset = end
	return token
}

func (p *parser) value(depth int) (*Value, bool) {
	token := p.token()
	v := &Value{Line: p.line}
	switch token := token.(type) {
	case string:
		v.Kind, v.Text = String, token
	case json.Number:
		v.Kind, v.Text = Number, token.String()
	case bool:
		v.Kind, v.Text = Bool, NewBool(token).Text
	case json.Delim:
		v.Kind = Array
		if token == '{' {
			v.Kind = Object
		}
		return v, depth < MaxDepth && p.fill(v, depth)
	}
	return v, true
}

func (p *parser) fill(container *Value, depth int) bool {
	for p.decoder.More() {
		var key string
		if container.Is(Object) {
			key, _ = p.token().(string)
		}
		child, ok := p.value(depth + 1)
		switch {
		case !ok:
			return false
		case container.Is(Object):
			container.Members = append(container.Members, Member{key, child})
		default:
			container.Items = append(container.Items, child)
		}
	}
	p.token()
	return true
}

// IsPlainUTF8 tells that a text is not UTF-16 and has no byte order mark.
func IsPlainUTF8(data []byte) bool {
	_, utf16 := utf16Order(data)
	return !utf16 && !bytes.HasPrefix(data, []byte("\ufeff"))
}
