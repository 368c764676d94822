package cesql

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

type tokenKind uint8

const (
	endToken tokenKind = iota
	wordToken
	numberToken
	stringToken
	// symbolToken is punctuation, an operator or a keyword.
	symbolToken
)

type token struct {
	kind tokenKind
	// text is a string's content, or a word or a keyword in upper case.
	text       string
	start, end int
}

func (t token) is(symbol string) bool { return t.kind == symbolToken && t.text == symbol }

func lex(source string) ([]token, error) {
	var tokens []token
	for at := 0; ; at = tokens[len(tokens)-1].end {
		at = len(source) - len(strings.TrimLeft(source[at:], " \t\r\n"))
		if at == len(source) {
			return append(tokens, token{kind: endToken, start: at, end: at}), nil
		}
		next, err := lexToken(source, at)
		if err != nil {
			return nil, err
		}
		tokens = append(tokens, next)
	}
}

func lexToken(source string, start int) (token, error) {
	rest := source[start:]
	switch c := rest[0]; {
	case c == '\'' || c == '"':
		return lexString(source, start)
	case isDigit(c) || isLetter(c):
		return lexWord(source, start), nil
	}
	for _, mistake := range [...][2]string{{"==", "="}, {"&&", "AND"}, {"||", "OR"}} {
		if strings.HasPrefix(rest, mistake[0]) {
			return token{}, errorAt(source, start, ParseError, "write "+mistake[1]+" in place of "+mistake[0])
		}
	}
	for _, symbol := range [...]string{"!=", "<>", "<=", ">=", "=", "<", ">", "+", "-", "*", "/", "%", "(", ")", ","} {
		if strings.HasPrefix(rest, symbol) {
			return token{symbolToken, symbol, start, start + len(symbol)}, nil
		}
	}
	found, _ := utf8.DecodeRuneInString(rest)
	return token{}, errorAt(source, start, ParseError, fmt.Sprintf("unexpected character %q%s", found, usualCause(found)))
}

func usualCause(unexpected rune) string {
	switch {
	case unexpected == '.':
		return "; text needs quotes, numbers are whole, and an event's data cannot be read"
	case strings.ContainsRune("‘’“”`", unexpected):
		return `; put text in straight quotes, ' or "`
	}
	return ""
}

func lexWord(source string, start int) token {
	kind, end := numberToken, start
	for ; end < len(source) && (isDigit(source[end]) || isLetter(source[end]) || source[end] == '_'); end++ {
		if !isDigit(source[end]) {
			kind = wordToken
		}
	}
	word := strings.ToUpper(source[start:end])
	switch word {
	case "AND", "OR", "XOR", "NOT", "LIKE", "EXISTS", "IN", "TRUE", "FALSE":
		kind = symbolToken
	}
	return token{kind, word, start, end}
}

func lexString(source string, start int) (token, error) {
	mark := source[start]
	var content strings.Builder
	for i := start + 1; i < len(source); i++ {
		if source[i] == mark {
			return token{stringToken, content.String(), start, i + 1}, nil
		}
		if source[i] == '\\' && i+1 < len(source) {
			if i++; source[i] != mark {
				content.WriteByte('\\')
			}
		}
		content.WriteByte(source[i])
	}
	return token{}, errorAt(source, start, ParseError, "this string is never closed")
}

func isDigit(c byte) bool  { return c >= '0' && c <= '9' }
func isLetter(c byte) bool { return c|0x20 >= 'a' && c|0x20 <= 'z' }
