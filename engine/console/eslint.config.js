import js from "@eslint/js";
import globals from "globals";

const MARKUP_SINKS = "/^(innerHTML|outerHTML|srcdoc)$/";

export default [
  { ignores: ["vendor/"] },
  js.configs.recommended,
  { files: ["*.js"], languageOptions: { globals: globals.node } },
  {
    files: ["src/*.js"],
    languageOptions: { globals: { ...globals.browser, L: "readonly" } },
    rules: {
      "no-restricted-syntax": [
        "error",
        {
          selector: `AssignmentExpression[left.property.name=${MARKUP_SINKS}], [property.name="insertAdjacentHTML"]`,
          message: "Text stays text: build nodes with dom.js.",
        },
      ],
    },
  },
];
