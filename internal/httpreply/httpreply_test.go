package httpreply

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"html"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEveryEncodingOfASecretIsHidden(t *testing.T) {
	const password, token = `admin/"Pä ss<&>+w0rd`, "t0k+en/ =Zq9"
	endpoint := &url.URL{User: url.UserPassword("admin", password), RawQuery: "bare-Key7&token=" + url.QueryEscape(token)}
	secrets := SecretsOf(endpoint, nil)
	escapes := map[string]func(string) string{
		"plain": func(s string) string { return s }, "query": url.QueryEscape, "path": url.PathEscape,
		"HTML": html.EscapeString, "Go": strconv.QuoteToASCII,
		"JSON": func(s string) string { quoted, _ := json.Marshal(s); return string(quoted) },
	}
	for _, secret := range []string{password, token, "bare-Key7", endpoint.RawQuery} {
		for innerName, inner := range escapes {
			for outerName, outer := range escapes {
				quoted := secrets.Quote(outer(inner(secret)))
				assert.Equal(t, "[hidden]", strings.Trim(quoted, `"`), "%s in %s of %s", innerName, outerName, secret)
			}
		}
		assert.Equal(t, "[hidden]", secrets.Quote(hex.EncodeToString([]byte(secret))))
		for _, before := range []string{"", "a", "ab"} {
			assert.Regexp(t, `^.{0,3}\[hidden\].{0,4}$`, secrets.Quote(base64.URLEncoding.EncodeToString([]byte(before+secret+"z"))))
		}
	}
}

func TestASecretIsHiddenBeforeTheQuoteIsCut(t *testing.T) {
	secrets := SecretsOf(&url.URL{RawQuery: "key=s3cret-and-long"}, nil)
	assert.NotContains(t, secrets.Quote(strings.Repeat("x", maxQuote-6)+"s3cret-and-long"), "s3c")
}

func FuzzRetryAfter(f *testing.F) {
	for _, seed := range []string{"120", "-1", "99999999999999", "Fri, 31 Dec 9999 23:59:59 GMT"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, header string) {
		pause := RetryAfter(header, time.Now())
		require.True(t, pause >= 0 && pause <= MaxRetryAfter, pause)
	})
}
