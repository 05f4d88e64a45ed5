package delegated

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// shortestSecret is the least that is hidden: hiding "1" everywhere would only garble.
const shortestSecret = 4

// secrets are the credentials of a Config, which a server may echo.
type secrets struct {
	configured bool
	replacer   *strings.Replacer
}

func secretsOf(config Config) secrets {
	var forms []string
	for _, secret := range credentials(config) {
		forms = append(forms, unescapeJSON(secret), secret, url.QueryEscape(secret))
	}
	slices.SortFunc(forms, func(a, b string) int { return cmp.Compare(len(b), len(a)) })
	var pairs []string
	for _, form := range forms {
		if len(form) >= shortestSecret {
			pairs = append(pairs, form, "[hidden]")
		}
	}
	return secrets{configured: len(forms) > 0, replacer: strings.NewReplacer(pairs...)}
}

func credentials(config Config) (all []string) {
	for name, values := range config.Headers {
		if name == "Host" {
			continue
		}
		for _, value := range values {
			_, token, _ := strings.Cut(value, " ") // "Bearer TOKEN"
			all = append(all, value, token)
		}
	}
	if user := config.Endpoint.User; user != nil { // the name may be the token
		password, _ := user.Password()
		all = append(all, user.Username(), password, base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password)))
	}
	if query := config.Endpoint.RawQuery; query != "" { // error pages repeat the URL
		all = append(all, query)
		for _, values := range config.Endpoint.Query() {
			all = append(all, values...)
		}
	}
	return all
}

func (s secrets) hide(text string) string { return s.replacer.Replace(unescapeJSON(text)) }

var jsonEscapes = regexp.MustCompile(`(\\["\\/t]|\\u[[:xdigit:]]{4})+`)

// unescapeJSON gives a secret one spelling, since encoders differ in what they escape.
func unescapeJSON(text string) string {
	return jsonEscapes.ReplaceAllStringFunc(text, func(escapes string) (plain string) {
		_ = json.Unmarshal([]byte(`"`+escapes+`"`), &plain) // the pattern admits only valid ones
		return plain
	})
}
