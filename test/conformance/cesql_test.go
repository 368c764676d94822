package conformance

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// verdict is whether an expression, as a Trigger's filter, is to pass an event.
type verdict struct {
	expression string
	event      map[string]any
	passes     bool
}

// judge gives each expression a Trigger, and a second one for its negation. So every
// event arrives somewhere, and where it does is the verdict.
func (s *scene) judge(verdicts []verdict) {
	s.Helper()
	subscriber := rig.Subscribe(s, nil)
	var objects []string
	for i, v := range verdicts {
		for passes, entry := range map[bool]string{true: `{cesql: %q}`, false: `{not: {cesql: %q}}`} {
			s.objects += rig.Trigger(fmt.Sprintf("%t-%d", passes, i), "", fmt.Sprintf("%s/%t", subscriber.URL, passes),
				fmt.Sprintf(`filters: [{exact: {verdict: "%d"}}, `+entry+`]`, i, v.expression))
		}
		event := map[string]any{"specversion": "1.0", "id": "1", "source": "/test", "type": "sample", "verdict": i}
		maps.Copy(event, v.event)
		text, err := json.Marshal(event)
		if err != nil {
			s.Fatal(err)
		}
		objects = append(objects, string(text))
	}
	s.start()
	s.answered(s.post(typed(batchType), batch(objects...)), http.StatusAccepted)
	judged := map[int]bool{}
	for _, call := range subscriber.Await(len(verdicts)) {
		i, _ := strconv.Atoi(call.Attribute("verdict"))
		equal(s, verdicts[i].expression, call.Path, fmt.Sprint("/", verdicts[i].passes))
		judged[i] = true
	}
	equal(s, "the number of expressions judged", len(judged), len(verdicts))
}

type expressions = []string

func (s *scene) judgeSample(passing, notPassing expressions) {
	s.Helper()
	event := map[string]any{
		"count": 7, "urgent": true, "digits": "12", "river": "Danube", "odd": `it's 100%_\d`,
		"time": "2018-04-26T14:48:09+02:00", "data": map[string]int{"depth": 3},
	}
	var verdicts []verdict
	for passes, list := range map[bool]expressions{true: passing, false: notPassing} {
		for _, expression := range list {
			verdicts = append(verdicts, verdict{expression, event, passes})
		}
	}
	s.judge(verdicts)
}

// errorIn is true whatever the value of an expression, unless it has an error.
func errorIn(expression string) string { return "LENGTH(STRING(" + expression + ")) >= 0" }

func sqlTypes(s *scene) {
	s.judgeSample(
		expressions{`urgent`, `count + 1 = 8`, `river = 'Danube'`, `LEFT(time, 4) = '2018'`, `source = '/test'`},
		expressions{`EXISTS data`, `EXISTS depth`, `count = 8`},
	)
}

func sqlLexing(s *scene) {
	s.judgeSample(
		expressions{`tRuE aNd eXiStS RIVER`, `lower(river) = "danube"`, `-2147483648 < +1`, `odd = 'it\'s 100%_\d'`, `"a\"b" = 'a"b'`},
		expressions{`river = 'DANUBE'`},
	)
	s.refusesManifest(`filters: [{cesql: "count < 2147483648"}]`, "cesql")
}

func sqlPrecedence(s *scene) {
	s.judgeSample(
		expressions{`1 + 2 * 3 = 7`, `(1 + 2) * 3 = 9`, `8 - 4 - 2 = 2`, `8 / 4 / 2 = 1`, `-count + 7 = 0`, `1 < 2 = TRUE`, `NOT (river = 'x')`},
		expressions{`NOT river = 'x'`, `1 + 2 * 3 = 9`},
	)
}

func sqlGrouping(s *scene) {
	s.judgeSample(
		expressions{`FALSE AND TRUE OR TRUE`, `FALSE AND TRUE XOR TRUE`},
		expressions{`TRUE OR TRUE AND FALSE`, `FALSE AND (TRUE OR TRUE)`},
	)
}

func sqlOperators(s *scene) {
	s.judgeSample(
		expressions{`-7 / 2 = -3`, `-7 % 2 = -1`, `7 % -2 = 1`, `1 <> 2`, `TRUE != FALSE`, `TRUE OR 1 / 0 = 0`, `NOT (FALSE AND missing)`, `NOT EXISTS missing`},
		expressions{`1 / 0 = 0`, `1 % 0 = 0`, `'a' = 'A'`, errorIn(`'a' < 'b'`)},
	)
}

func sqlLikeAndIn(s *scene) {
	s.judgeSample(
		expressions{`river LIKE 'D_n%'`, `count LIKE '_'`, `odd LIKE '%100\%\_%'`, `'é' LIKE '_'`, `river NOT LIKE 'D'`, `count IN (1, '7')`, `digits IN (12)`, `count NOT IN (1 + 1)`},
		expressions{`river LIKE 'd%'`, `river LIKE 'anub'`, `river LIKE 'D.*'`, `river LIKE 'Danub\_'`, `count IN (1, 2)`},
	)
	s.refusesManifest(`filters: [{cesql: "river LIKE type"}]`, "cesql")
}

func sqlCasts(s *scene) {
	s.judgeSample(
		expressions{`'TRUE' = true`, `digits = 12`, `digits + 1 = 13`, `INT('-5') = -5`, `INT(TRUE) = 1`, `BOOL(100)`, `STRING(TRUE) = 'true'`},
		expressions{`true = 'TRUE'`, `INT(river) = 0`, `BOOL(river) = FALSE`, `NOT 10`, `NOT 0`},
	)
}

func sqlFunctions(s *scene) {
	s.judgeSample(
		expressions{
			`LENGTH('é🌊') = 2`, `CONCAT() = ''`, `CONCAT(river, count) = 'Danube7'`, `CONCAT_WS('-', 'a', 'b') = 'a-b'`, `CONCAT_WS('-') = ''`,
			`UPPER(river) = 'DANUBE'`, "TRIM('\u2003a b ') = 'a b'", `ABS(-7) = count`, errorIn(`ABS(-1)`),
		},
		expressions{`ABS(-2147483648) = 2147483647`, errorIn(`NOSUCH(1)`), errorIn(`LENGTH('a', 'b')`)},
	)
}

func sqlSubstrings(s *scene) {
	s.judgeSample(
		expressions{
			`LEFT(river, 3) = 'Dan'`, `RIGHT(river, 3) = 'ube'`, `LEFT(river, 99) = river`, `SUBSTRING(river, 2, 2) = 'an'`,
			`SUBSTRING(river, -2) = 'be'`, `SUBSTRING(river, 0) = ''`, `SUBSTRING(river, 5, 99) = 'be'`,
		},
		expressions{`LEFT(river, -1) = river`, `RIGHT(river, -1) = river`, `SUBSTRING(river, 9) = ''`, `SUBSTRING(river, 1, -1) = ''`},
	)
}

func sqlErrors(s *scene) {
	s.judgeSample(
		expressions{errorIn(`1 / 1`)},
		expressions{`missing != 2`, `NOT missing`, `1 / missing = 0`, `true AND (1 != 1 / 0)`, `missing OR TRUE`},
	)
}

func sqlAsFilter(s *scene) {
	s.judgeSample(
		expressions{`TRUE`, `EXISTS river AND river = 'Danube'`, `NOT EXISTS missing OR missing = 'a'`},
		expressions{`FALSE`, `1`, `'true'`, `EXISTS missing AND missing = 'a'`, `missing = 'a'`},
	)
}

func sqlKitTraps(s *scene) {
	s.judgeSample(
		expressions{`tRuE`, `-10 = 0 - 10`, `time = '2018-04-26T14:48:09+02:00'`},
		expressions{`time = '2018-04-26T12:48:09Z'`},
	)
}

type kitCase struct {
	Expression, Error string
	Result            yaml.Node
	Event             map[string]yaml.Node
	Overrides         map[string]yaml.Node `yaml:"eventOverrides"`
}

// sqlKit runs the CloudEvents project's test kit. A filter shows no value, so one
// that is no Boolean is compared with a literal.
func sqlKit(s *scene) {
	paths, _ := filepath.Glob(filepath.Join(testenv.Data(s, "conformance", "cesql-tck"), "*.yaml"))
	var (
		verdicts   []verdict
		unparsable expressions
	)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		var file struct{ Tests []kitCase }
		if err = errors.Join(err, yaml.Unmarshal(text, &file)); err != nil {
			s.Fatal(err)
		}
		for _, c := range file.Tests {
			if c.Error == "parse" {
				unparsable = append(unparsable, c.Expression)
			} else {
				verdicts = append(verdicts, c.verdict())
			}
		}
	}
	equal(s, "the number of cases", len(verdicts)+len(unparsable), 275)
	s.judge(verdicts)
	for _, expression := range unparsable {
		s.refusesManifest(fmt.Sprintf("filters: [{cesql: %q}]", expression), "cesql")
	}
}

func (c kitCase) verdict() verdict {
	v := verdict{expression: c.Expression, event: map[string]any{}, passes: c.Error == ""}
	for _, attributes := range []map[string]yaml.Node{c.Event, c.Overrides} {
		for name, scalar := range attributes {
			if v.event[name] = scalar.Value; scalar.Tag == "!!int" || scalar.Tag == "!!bool" {
				v.event[name] = json.RawMessage(strings.ToLower(scalar.Value))
			}
		}
	}
	switch {
	case c.Error != "":
		v.expression = errorIn(c.Expression)
	case c.Result.Tag == "!!bool":
		v.passes = strings.EqualFold(c.Result.Value, "true")
	case c.Result.Tag == "!!int":
		v.expression = fmt.Sprintf("(%s) = %s", c.Expression, c.Result.Value)
	default:
		v.expression = fmt.Sprintf("(%s) = '%s'", c.Expression, strings.ReplaceAll(c.Result.Value, "'", `\'`))
	}
	return v
}
