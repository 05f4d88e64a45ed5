// Package httpreply reads what an HTTP server says when it refuses a request:
// its reason, made safe to show, and how long it wants to be left alone.
package httpreply

import (
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"
)

const (
	// MaxRetryAfter keeps one mistaken reply from switching a router off for days.
	MaxRetryAfter = time.Hour
	// maxQuote bounds, in characters, a server's own words in an error.
	maxQuote = 200
	// maxReasonBytes is far more than is quoted, so that no secret is cut in two
	// before it is hidden.
	maxReasonBytes = 64 << 10
)

// RetryAfter reads the header of that name: seconds or a date. Anything else is 0.
func RetryAfter(header string, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 64); err == nil {
		return time.Duration(min(seconds, uint64(MaxRetryAfter/time.Second))) * time.Second
	}
	if date, err := http.ParseTime(header); err == nil {
		return min(max(date.Sub(now), 0), MaxRetryAfter)
	}
	return 0
}

// Reason quotes the body of a refusal. It is empty for a web page, and for a
// refusal of credentials, which may repeat them in any form or in part.
func (s Secrets) Reason(response *http.Response) string {
	refused := response.StatusCode == http.StatusUnauthorized || response.StatusCode == http.StatusForbidden
	if refused && s.replacer != nil || strings.HasPrefix(response.Header.Get("Content-Type"), "text/html") {
		return ""
	}
	text, _ := io.ReadAll(io.LimitReader(response.Body, maxReasonBytes)) // the status says enough
	return s.Quote(string(text))
}

// Quote makes a server's words fit for a log or a terminal: short, on one line,
// and without the secrets that it may have echoed.
func (s Secrets) Quote(text string) string {
	words := strings.FieldsFunc(s.hide(text), func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) })
	line := []rune(strings.Join(words, " "))
	if len(line) > maxQuote {
		return string(line[:maxQuote]) + "..."
	}
	return string(line)
}

// WithoutURL returns the cause of an HTTP client's error, whose own text quotes
// the whole URL.
func WithoutURL(err error) error {
	if inURL, ok := errors.AsType[*url.Error](err); ok {
		return inURL.Err
	}
	return err
}
