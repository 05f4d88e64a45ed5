package httpreply

import (
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"html"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

const (
	// shortestSecret is the least that is hidden: hiding "1" everywhere would only garble.
	shortestSecret = 4
	// maxLayers bounds the work that a reply can cause with escapes inside escapes.
	maxLayers = 8
)

// Secrets are the credentials in a request, which a server may echo. The zero
// value has none.
type Secrets struct{ replacer *strings.Replacer }

// SecretsOf returns the user, password and query of a URL, and the values of headers.
func SecretsOf(endpoint *url.URL, headers http.Header) Secrets {
	var forms []string
	for _, secret := range slices.Concat(inURL(endpoint), inHeaders(headers)) {
		forms = append(forms, spellings(secret)...)
	}
	if len(forms) == 0 {
		return Secrets{}
	}
	// The replacer prefers earlier forms, and a short one may begin a long one.
	slices.SortFunc(forms, func(a, b string) int { return cmp.Compare(len(b), len(a)) })
	var pairs []string
	for _, form := range forms {
		if len(form) >= shortestSecret {
			pairs = append(pairs, form, "[hidden]")
		}
	}
	return Secrets{strings.NewReplacer(pairs...)}
}

func inHeaders(headers http.Header) (secrets []string) {
	for name, values := range headers {
		if name == "Host" {
			continue
		}
		for _, value := range values {
			_, token, _ := strings.Cut(value, " ") // "Bearer TOKEN"
			secrets = append(secrets, value, token)
		}
	}
	return secrets
}

func inURL(endpoint *url.URL) (secrets []string) {
	if user := endpoint.User; user != nil { // the name may be the token
		password, _ := user.Password()
		pair := user.Username() + ":" + password
		secrets = append(secrets, user.Username(), password, pair, base64.StdEncoding.EncodeToString([]byte(pair)))
	}
	if endpoint.RawQuery == "" {
		return secrets
	}
	secrets = append(secrets, endpoint.RawQuery)
	// url.ParseQuery would drop the parts that it finds malformed.
	for part := range strings.FieldsFuncSeq(endpoint.RawQuery, func(r rune) bool { return r == '&' || r == ';' }) {
		value := part[strings.Index(part, "=")+1:]
		decoded, _ := url.QueryUnescape(value)
		secrets = append(secrets, part, value, decoded)
	}
	return secrets
}

// spellings returns the forms that a secret may have in unescaped text.
func spellings(secret string) []string {
	plain := unescape(secret)
	forms := []string{plain, strings.ReplaceAll(plain, " ", "+"), strings.ReplaceAll(plain, "+", " ")}
	if len(secret) < shortestSecret {
		return forms
	}
	digits := hex.EncodeToString([]byte(secret))
	forms = append(forms, digits, strings.ToUpper(digits))
	// In the base64 of a longer text, a secret starts at one of three offsets.
	// The characters at its ends also depend on its neighbours.
	for offset := range 3 {
		shifted := append(make([]byte, offset), secret...)
		first, end := (offset*8+5)/6, len(shifted)*8/6
		for _, encoding := range []*base64.Encoding{base64.StdEncoding, base64.URLEncoding} {
			forms = append(forms, encoding.EncodeToString(shifted)[first:end])
		}
	}
	return forms
}

func (s Secrets) hide(text string) string {
	if s.replacer == nil {
		return text
	}
	return s.replacer.Replace(unescape(text))
}

var (
	jsonEscapes = regexp.MustCompile(`(\\["\\/t]|\\u[[:xdigit:]]{4})+`)
	byteEscape  = regexp.MustCompile(`(%|\\x)[[:xdigit:]]{2}`)
	// Without its semicolon an entity is more likely a part of a query: "&copy=1".
	htmlEntity = regexp.MustCompile(`&#?[[:alnum:]]+;`)
)

// unescape undoes the escapes of JSON, Go, URLs and HTML. That gives a secret
// one spelling, though encoders differ in what they escape.
func unescape(text string) string {
	for range maxLayers {
		before := text
		text = jsonEscapes.ReplaceAllStringFunc(text, func(escapes string) (plain string) {
			_ = json.Unmarshal([]byte(`"`+escapes+`"`), &plain) // the pattern admits only valid ones
			return plain
		})
		text = byteEscape.ReplaceAllStringFunc(text, func(escape string) string {
			plain, _ := hex.DecodeString(escape[len(escape)-2:]) // likewise
			return string(plain)
		})
		if text = htmlEntity.ReplaceAllStringFunc(text, html.UnescapeString); text == before {
			break
		}
	}
	return text
}
