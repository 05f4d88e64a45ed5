package delegated

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/libp2p/go-libp2p/core/routing"
)

const (
	// maxRetryAfter keeps one mistaken reply from switching a router off for days.
	maxRetryAfter = time.Hour
	// maxQuote bounds, in characters, a server's own words in an error.
	maxQuote = 200
)

// statusError is a reply other than 2xx.
type statusError struct {
	code    int
	text    string
	retryAt time.Time
}

func (e *statusError) Error() string {
	message := strings.TrimSpace(fmt.Sprintf("HTTP %d %s", e.code, http.StatusText(e.code)))
	if e.text != "" {
		message += ": " + e.text
	}
	if !e.retryAt.IsZero() {
		message += " (retry after " + e.retryAt.Format(time.TimeOnly) + ")"
	}
	return message
}

// unsupported tells that the server lacks the operation. Kubo says so with a 500.
func (e *statusError) unsupported() bool {
	return e.code == http.StatusNotFound || e.code == http.StatusMethodNotAllowed || e.code == http.StatusNotImplemented ||
		strings.Contains(e.text, routing.ErrNotSupported.Error())
}

func (c *Client) statusError(response *http.Response) *statusError {
	failure := &statusError{code: response.StatusCode}
	// A server that refuses credentials may repeat them in any form, or in part.
	mayEcho := c.secrets.configured && (failure.code == http.StatusUnauthorized || failure.code == http.StatusForbidden)
	if !mayEcho && !strings.HasPrefix(response.Header.Get("Content-Type"), "text/html") {
		text, _ := io.ReadAll(io.LimitReader(response.Body, 64<<10)) // the status says enough
		failure.text = c.quote(string(text))
	}
	if pause := retryAfter(response.Header.Get("Retry-After"), time.Now()); pause > 0 && transient(failure) {
		failure.retryAt = time.Now().Add(pause)
	}
	return failure
}

// retryAfter reads seconds or a date. Anything else is 0.
func retryAfter(header string, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 64); err == nil {
		return time.Duration(min(seconds, uint64(maxRetryAfter/time.Second))) * time.Second
	}
	if date, err := http.ParseTime(header); err == nil {
		return min(max(date.Sub(now), 0), maxRetryAfter)
	}
	return 0
}

// unreachableError is a request that got no reply.
type unreachableError struct {
	message string
	cause   error
}

func (e *unreachableError) Error() string { return e.message }
func (e *unreachableError) Unwrap() error { return e.cause }

// transportError names the host, but not the URL, which may hold a token.
func (c *Client) transportError(err error) error {
	if inURL, ok := errors.AsType[*url.Error](err); ok {
		err = inURL.Err
	}
	return &unreachableError{c.base.Host + " is unreachable: " + c.quote(err.Error()), err}
}

// transient tells whether the same request may fare better in a moment.
func transient(err error) bool {
	if status, ok := errors.AsType[*statusError](err); ok {
		return !status.unsupported() &&
			(status.code >= 500 || status.code == http.StatusTooManyRequests || status.code == http.StatusRequestTimeout)
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return !untrusted && !errors.Is(err, errRedirect)
}

// quote makes a server's words fit for a log or a terminal: short, on one line,
// and without the secrets that it may have echoed.
func (c *Client) quote(text string) string {
	words := strings.FieldsFunc(c.secrets.hide(text), func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) })
	line := []rune(strings.Join(words, " "))
	if len(line) > maxQuote {
		return string(line[:maxQuote]) + "..."
	}
	return string(line)
}
